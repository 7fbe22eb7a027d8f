// Package integration tests the packages together, on real Kafka and Postgres.
package integration
