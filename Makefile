GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
TESTSERVERS := go run ./internal/cmd/testservers

# For example: make test PACKAGES=./ingest TESTFLAGS='-run TestPut -v'
PACKAGES ?= ./...
TESTFLAGS ?=

.DEFAULT_GOAL := help
.PHONY: help build test lint up down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/writebehind
	go build -o bin/ ./cmd/writebehind

test: ## Run all tests with the race detector, on real Kafka and Postgres
	$(TESTSERVERS) run -- go test -race -count=1 -timeout=15m $(PACKAGES) $(TESTFLAGS)

lint: $(GOLANGCI_LINT) ## Run the linters and check the formatting
	$(GOLANGCI_LINT) run $(PACKAGES)

up: ## Leave Kafka and Postgres running; use as: eval "$(make -s up)"
	@$(TESTSERVERS) up

down: ## Stop what make up started, and remove its data
	@$(TESTSERVERS) down

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

-include make/*.mk
