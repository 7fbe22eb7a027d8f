package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	pageFile  = "performance.md"
	chartFile = "performance.svg"
)

func writeDocs(dir, machine string, results []result) error {
	page, err := fillPage(dir, machine, results)
	if err != nil {
		return err
	}
	if charted := chartedOf(results); len(charted) > 0 {
		if err := os.WriteFile(filepath.Join(dir, chartFile), []byte(drawChart(charted)), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, pageFile), []byte(page), 0o644)
}

func chartedOf(results []result) []result {
	return slices.DeleteFunc(slices.Clone(results), func(r result) bool { return !r.charted })
}

// fillPage returns the page with all its marked parts replaced, so that it never mixes two runs.
func fillPage(dir, machine string, results []result) (string, error) {
	path := filepath.Join(dir, pageFile)
	content, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	overview := machine + "\n"
	if len(chartedOf(results)) > 0 {
		overview += "![Records a second that each contender drains, by workload](" + chartFile + ")\n\n"
	}
	var figures []string
	for _, r := range results {
		figures = append(figures, r.figures())
	}
	page := string(content)
	for name, text := range map[string]string{"marks": overview + marksTable(results), "figures": strings.Join(figures, "\n")} {
		begin, end := "<!-- bench:"+name+" -->\n", "<!-- /bench:"+name+" -->"
		before, rest, _ := strings.Cut(page, begin)
		_, after, found := strings.Cut(rest, end)
		if !found {
			return "", fmt.Errorf("%s lacks the lines %s and %s", path, strings.TrimSpace(begin), end)
		}
		page = before + begin + "\n" + text + "\n" + end + after
	}
	return page, nil
}
