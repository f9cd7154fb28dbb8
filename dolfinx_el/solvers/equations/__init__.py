"""Systems M x′ + R(x, t) = 0: their fields, residuals and Jacobians. They know no solver."""
