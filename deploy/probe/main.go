// Probe is the health check of an image that has no shell and no curl. It exits 0 if the URL that
// it is given answers 200, and 1 otherwise, as Docker expects.
package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/writebehind/writebehind/internal/plain"
)

func main() {
	if err := probe(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "probe:", err)
		os.Exit(1)
	}
}

func probe(args []string) error {
	if len(args) != 1 {
		return errors.New("give one URL, such as http://127.0.0.1:9464/healthz")
	}
	response, err := (&http.Client{Timeout: 3 * time.Second}).Get(args[0])
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	reason, _ := io.ReadAll(io.LimitReader(response.Body, 1024)) // the status says enough without it
	return fmt.Errorf("%s: %s", response.Status, plain.Line(string(reason), 1024))
}
