// Package bounds measures memory: that of the sink command over large backlogs, and that of a writer
// whose sink is stopped. It holds benchmarks only, which `make bounds` runs. They need Linux's /proc.
package bounds
