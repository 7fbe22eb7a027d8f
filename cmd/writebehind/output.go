package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"

	"github.com/writebehind/writebehind/internal/plain"
)

// printJSON writes a value as one line that is safe for a terminal.
func printJSON[T any](w io.Writer, value T) error {
	line, err := json.Marshal(value)
	if err == nil {
		line, err = printableJSON(line)
	}
	if err == nil {
		_, err = fmt.Fprintf(w, "%s\n", line)
	}
	return err
}

// printableJSON returns the same value on one line, with whatever a terminal could act on escaped.
func printableJSON(value []byte) ([]byte, error) {
	var compact bytes.Buffer
	if err := json.Compact(&compact, value); err != nil {
		return nil, err
	}
	var line []byte
	for _, r := range compact.String() {
		if strconv.IsGraphic(r) {
			line = append(line, string(r)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	return line, nil
}

// printLines writes texts that may hold users' bytes, one a line.
func printLines(w io.Writer, prefix string, texts ...string) {
	for _, text := range texts {
		fmt.Fprintln(w, prefix+plain.Line(text, 4000))
	}
}

// counted returns "1 key" or "2 keys".
func counted(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
