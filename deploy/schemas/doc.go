// Package schemas tests compose.yaml and the Kubernetes manifests against their schemas. It is a
// module of its own, so that the library does not depend on those. Run it with `make schemas`.
package schemas
