GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
TESTSERVERS := go run ./internal/testkit/testservers

# For example: make test PACKAGES=./ingest TESTFLAGS='-run TestPut -v'
PACKAGES ?= ./...
TESTFLAGS ?=

.DEFAULT_GOAL := help
.PHONY: help build test coverage lint up down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-17s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/writebehind
	go build -o bin/ ./cmd/writebehind

# Most tests wait for a server, so more of them run at once than there are cores. make lint runs vet.
test: ## Run all tests with the race detector, on real Kafka and Postgres
	$(TESTSERVERS) run -- go test -race -vet=off -parallel=6 -count=1 -timeout=15m $(PACKAGES) $(TESTFLAGS)
ifeq ($(PACKAGES)$(TESTFLAGS),./...)
	$(MAKE) simulate SEEDS=200
endif

# A statement counts for the directory that it lies under, whichever package's tests reach it.
COVERED := sinkworker ingest cachelayer
LEAST_COVERAGE := 70

coverage: ## Run the tests that need no server, and fail below 70% of the sink, the store or the cache
	@dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && \
	go test -short -count=1 -coverprofile="$$dir/profile" -coverpkg=$$(printf './%s/...,' $(COVERED) | sed 's/,$$//') \
		$(COVERED:%=./%/...) >"$$dir/output" || { cat "$$dir/output"; exit 1; }; \
	awk -v names='$(COVERED)' -v least=$(LEAST_COVERAGE) -v module="$$(go list -m)" ' \
		NR > 1 { size[$$1] = $$2; if ($$3 > 0) reached[$$1] = 1 } \
		END { for (i = 1; i <= split(names, name); i++) { \
			all = hit = 0; \
			for (block in size) if (index(block, module "/" name[i] "/") == 1) { all += size[block]; hit += size[block] * (block in reached) } \
			printf "%-12s %5.1f%% of %d statements\n", name[i] "/", all ? 100 * hit / all : 0, all; \
			if (!all || 100 * hit < least * all) failed = 1 } \
			if (failed) print "each must reach " least "%"; exit failed }' "$$dir/profile"

lint: $(GOLANGCI_LINT) ## Run the linters and check the formatting
	$(GOLANGCI_LINT) run $(PACKAGES)

up: ## Leave Kafka and Postgres running; use as: eval "$(make -s up)"
	@$(TESTSERVERS) up

down: ## Stop what make up started, and remove its data
	@$(TESTSERVERS) down

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

# For example: make old-kafka KAFKA_VERSIONS=3.6.2. After a slash comes an inter-broker protocol; 2.7 has no topic IDs.
KAFKA_VERSIONS ?= 3.3.2 3.9.1 2.8.2 3.3.2/2.7
CORE_TESTS := TestCore|TestWithoutTopicIDs|TestAMove|TestCompactionOfOldTimestamps|TestLogAppendTime|TestALoweredSizeLimit|TestADamagedBatch

.PHONY: old-kafka

old-kafka: ## Run the core tests on Kafka 2.8, 3.3 and 3.9, from Maven
	for version in $(KAFKA_VERSIONS); do echo "Kafka $$version" && \
		WBTEST_KAFKA_VERSION=$$version go test -tags=oldkafka -count=1 -parallel=8 -timeout=15m -run '^($(CORE_TESTS))' ./integration/kafka $(TESTFLAGS) || exit 1; done

FUZZTIME ?= 30s

.PHONY: debezium fuzz-formats

debezium: ## Copy a table through a real Debezium source
	$(TESTSERVERS) run -- go test -count=1 -timeout=20m -v -run '^TestARealDebeziumSource$$' ./integration/formats -debezium

fuzz-formats: ## Fuzz the decoders of other producers' formats, each for FUZZTIME
	for name in Record Avro Protobuf Schemas; do go test -run '^$$' -fuzz "^Fuzz$$name$$" -fuzztime=$(FUZZTIME) ./internal/format || exit; done

.PHONY: schemas

schemas: ## Check compose.yaml and the Kubernetes manifests against their schemas
	go -C deploy/schemas test -count=1 ./...

# For example: make simulate SEEDS=500, SEEDS=2001-4000, or SEED=7 REPEAT=20
# The tag gives franz-go mutexes under which virtual time can pass. Without it, Kafka has no faults.
TAGS ?= synctests
REPEAT ?= 1
SIMULATED := $(or $(SEEDS),$(if $(SEED),$(SEED)-$(SEED)),2000)

.PHONY: simulate simulate-mutants

simulate: ## Run the simulation, with no server: SEEDS (a count or a range), or SEED and REPEAT
	cd internal/testkit/sim && go test -tags='$(TAGS)' $(SIMFLAGS) -timeout=2h -run '^TestSeeds$$' -seeds='$(SIMULATED)' -repeat=$(REPEAT)

simulate-mutants: ## Show that the simulation catches four planted bugs
	go test -count=1 -timeout=30m -v -run '^TestMutantsAreCaught$$' ./internal/testkit/sim -mutants

# For example: make chaos SEEDS="1 2 3" JOBS=2 DURATION=5m FAULTS=failover,kill-leader
SEED ?= 1
SEEDS ?= $(SEED)
JOBS ?= 1
DURATION ?= 2m
FAULTS ?= all
# For example: make bounds BOUNDS='Sink/1GB'
BOUNDS ?= .

.PHONY: chaos chaos-mutants bounds

chaos: ## Run the fault test: SEED or SEEDS, JOBS, DURATION, FAULTS, STARVE=1
	@dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && \
	go test -c -o "$$dir/chaos" ./integration/chaos && \
	printf '%s\n' $(SEEDS) | xargs -P $(JOBS) -I {} sh -c ' \
		"$$0/chaos" -test.run="^TestChaos$$" -seed={} -duration=$(DURATION) -faults=$(FAULTS) $(if $(STARVE),-starve) >"$$0/{}.out" 2>&1; \
		grep -q "^PASS" "$$0/{}.out" && grep "^seed {} ok" "$$0/{}.out" || { cat "$$0/{}.out"; exit 1; }' "$$dir"

chaos-mutants: ## Show that the fault test catches three planted bugs
	go test -count=1 -timeout=30m -v -run '^TestMutantsAreCaught$$' ./integration/chaos -mutants

bounds: ## Measure the peak memory of a sink over large backlogs, and what a store's cache takes and serves
	go test -timeout=2h -run '^$$' -bench '$(BOUNDS)' -benchtime=1x ./integration/chaos/bounds

# For example: make bench ONLY=drain-new,get RUNS=1 SCALE=0.2 PEERS=0 PROFILE=profiles
# WRITE=1 puts the results into the README and the manual. docs/performance.md describes the measures.
.PHONY: bench
bench: ## Measure writebehind beside its limits and peers
	go run ./integration/bench $(if $(ONLY),-only '$(ONLY)') $(if $(RUNS),-runs $(RUNS)) $(if $(SCALE),-scale $(SCALE)) \
		$(if $(PROFILE),-profile '$(PROFILE)') $(if $(PEERS),-peers=$(PEERS)) $(if $(WRITE),-write .) $(BENCHFLAGS)

.PHONY: extensions
extensions: ## Test on the Citus, TimescaleDB and pgvector servers that the environment names
	@: "$${WBTEST_CITUS_URLS:?see docs/tables.md}" "$${WBTEST_TIMESCALE_URL:?see docs/tables.md}" "$${WBTEST_PGVECTOR_URL:?see docs/tables.md}"
	$(TESTSERVERS) run -- go test -count=1 -timeout=30m ./integration/layouts $(TESTFLAGS)
