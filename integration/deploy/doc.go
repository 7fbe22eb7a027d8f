// Package deploy tests the files under deploy/, and the pages on monitoring, against a real run.
package deploy
