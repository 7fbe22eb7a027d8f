// Package chaos is the fault test: writer and sink processes work on three real brokers and a
// Postgres while those are killed, frozen and cut off, and all that happened is then checked
// against the promises. It holds tests only; docs/reliability.md describes the method.
package chaos
