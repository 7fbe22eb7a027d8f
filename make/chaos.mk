# For example: make chaos SEEDS="1 2 3" JOBS=2 DURATION=5m FAULTS=failover,kill-leader
SEED ?= 1
SEEDS ?= $(SEED)
JOBS ?= 1
DURATION ?= 2m
FAULTS ?= all
# For example: make bounds BOUNDS='Sink/1GB'
BOUNDS ?= .

.PHONY: chaos chaos-mutants bounds

chaos: ## Run the fault test: SEED or SEEDS, JOBS, DURATION, FAULTS
	@dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && \
	go test -c -o "$$dir/chaos" ./integration/chaos && \
	printf '%s\n' $(SEEDS) | xargs -P $(JOBS) -I {} sh -c ' \
		"$$0/chaos" -test.run="^TestChaos$$" -seed={} -duration=$(DURATION) -faults=$(FAULTS) >"$$0/{}.out" 2>&1; \
		grep -q "^PASS" "$$0/{}.out" && grep "^seed {} ok" "$$0/{}.out" || { cat "$$0/{}.out"; exit 1; }' "$$dir"

chaos-mutants: ## Show that the fault test catches three planted bugs
	go test -count=1 -timeout=30m -v -run '^TestMutantsAreCaught$$' ./integration/chaos -mutants

bounds: ## Measure the peak memory of a sink over large backlogs, and of a writer without a sink
	go test -timeout=2h -run '^$$' -bench '$(BOUNDS)' -benchtime=1x ./integration/chaos/bounds
