# Every target sets up what it needs: see scripts/with-python. ARGS goes to the script or to pytest.
WITH := bash scripts/with-python

.PHONY: demo test test-long test-conda constraints lint paper bench notebooks docs

demo:
	@$(WITH) "" python demos/channel.py $(ARGS)

test:
	@$(WITH) test bash scripts/test $(ARGS)

test-long:
	@$(WITH) test bash scripts/test --long $(ARGS)

test-conda:
	@bash scripts/test-conda $(ARGS)

# The old versions may be what no longer installs, so this does without them.
constraints:
	@CONSTRAINTS=/dev/null $(WITH) "" python scripts/renew_constraints.py

lint:
	@$(WITH) lint python -m ruff check .
	@$(WITH) lint python -m ruff format --check .
	@$(WITH) lint python -m mypy

paper:
	@$(WITH) "" python benchmarks/paper.py $(ARGS)

bench:
	@$(WITH) bench python benchmarks/bench.py $(ARGS)

notebooks:
	@$(WITH) notebooks python scripts/notebooks.py $(ARGS)

docs: notebooks
	@rm -rf output/site
	@$(WITH) docs python -m sphinx -q --fail-on-warning -d output/site/.doctrees docs output/site
	@echo output/site/index.html
