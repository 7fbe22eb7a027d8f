package ingesttest

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/shopspring/decimal"

	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/pgtime"
	"github.com/writebehind/writebehind/internal/plain"
	"github.com/writebehind/writebehind/topics"
)

// fold returns the row, which is nil if it is new, with a change merged into it.
func fold(rules map[string]topics.MergeRule, row, change []byte) ([]byte, error) {
	fields := map[string]json.RawMessage{}
	for s := jsonscan.Object(row); row != nil && s.Next(); {
		fields[string(s.Name)] = s.Value
	}
	for s := jsonscan.Object(change); s.Next(); {
		name := string(s.Name)
		switch rule := ruleOf(rules, name); {
		case rule == topics.Set:
			fields[name] = s.Value
		case !jsonscan.IsNull(s.Value):
			value, err := combine(rule, fields[name], s.Value)
			if err != nil {
				return nil, fmt.Errorf("field %s: %w", plain.Quote(s.Name), err)
			}
			fields[name] = value
		}
	}
	return json.Marshal(fields)
}

// ruleOf matches a field as the sink matches it to a column: exactly, then ignoring case.
func ruleOf(rules map[string]topics.MergeRule, field string) topics.MergeRule {
	if rule, found := rules[field]; found {
		return rule
	}
	for column, rule := range rules {
		if strings.EqualFold(column, field) {
			return rule
		}
	}
	return topics.Set
}

// combine applies add, max or min to two JSON values, of which old may be missing.
func combine(rule topics.MergeRule, old, change []byte) ([]byte, error) {
	b, err := operand(rule, change)
	if err != nil || old == nil {
		return change, err
	}
	a, err := operand(rule, old)
	switch {
	case err != nil:
		return nil, err
	case rule == topics.Add:
		sum := a.Add(b)
		text := []byte(sum.StringFixed(max(0, -sum.Exponent())))
		if change[0] == '"' {
			return jsonscan.AppendQuote(nil, text), nil
		}
		return text, nil
	case rule == topics.Max && b.GreaterThan(a), rule == topics.Min && b.LessThan(a):
		return change, nil
	}
	return old, nil
}

// operand reads a number exactly, and a time as its microseconds.
func operand(rule topics.MergeRule, value []byte) (decimal.Decimal, error) {
	// Adding to a number like 1e999999999 would write all its digits out.
	const mostDigits = 1000
	text, err := jsonscan.Text(value)
	if err != nil {
		return decimal.Decimal{}, err
	}
	if n, err := decimal.NewFromString(string(text)); err == nil && max(n.Exponent(), -n.Exponent()) <= mostDigits {
		return n, nil
	}
	for _, kind := range []pgtime.Kind{pgtime.Instant, pgtime.WallClock, pgtime.Date} {
		if micros, ok := pgtime.Parse(text, kind); ok && rule != topics.Add {
			return decimal.NewFromInt(micros), nil
		}
	}
	return decimal.Decimal{}, fmt.Errorf("the rule %s cannot take %s", rule, plain.Quote(text))
}
