RANKS ?= 2
MPIRUN ?= mpirun
BIN := .venv/bin

# Open MPI refuses root, as in containers, and more ranks than cores, unless told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: demo test setup lint docs check-closure check-ranks check-external check-elpa check-install check-slurm clean

demo: setup
	rm -f out/demo.toml
	$(BIN)/bkpure init demo out
	$(MPIRUN) -n $(RANKS) $(BIN)/bkpure run out/demo.toml

test: setup
	$(BIN)/pytest -q -n 2 --dist loadfile

setup: .venv/ready

.venv/ready: pyproject.toml scripts/setup.sh
	bash scripts/setup.sh
	touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/site

check-closure: setup
	CLOSURE_SKIES=100 $(BIN)/pytest -q -n 2 tests/pipeline/test_closure.py
	$(BIN)/pytest -qs tests/closure/campaign.py

check-ranks: setup
	RANK_COUNTS="2 3" $(BIN)/pytest -q tests/parallel/test_ranks.py

check-external: setup
	bash scripts/setup_external.sh
	$(BIN)/pytest -q tests/external/test_*.py

check-elpa: .venv-elpa/bin/bkpure
	for ranks in 1 2 3; do \
		$(MPIRUN) -n $$ranks .venv-elpa/bin/python -m mpi4py -m pytest -q -p no:cacheprovider tests/purification/test_purification.py || exit; \
	done

.venv-elpa/bin/bkpure:
	bash scripts/build_elpa.sh

check-install: setup
	bash scripts/check_install.sh

check-slurm: setup
	bash scripts/check_slurm.sh

clean:
	rm -rf out build *.egg-info
