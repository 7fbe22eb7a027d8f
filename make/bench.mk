# For example: make bench ONLY=drain-new,get RUNS=1 SCALE=0.2 PROFILE=profiles
# WRITE=1 puts the results into docs/performance.md, which describes the measures.
.PHONY: bench
bench: ## Measure writebehind beside its limits and peers
	go run ./integration/bench $(if $(ONLY),-only '$(ONLY)') $(if $(RUNS),-runs $(RUNS)) $(if $(SCALE),-scale $(SCALE)) \
		$(if $(PROFILE),-profile '$(PROFILE)') $(if $(WRITE),-docs docs) $(BENCHFLAGS)
