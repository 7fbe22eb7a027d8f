.PHONY: schemas

schemas: ## Check compose.yaml and the Kubernetes manifests against their schemas
	go -C deploy/schemas test -count=1 ./...
