package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/writebehind/writebehind/ingest"
)

const (
	receiptHeader  = "Writebehind-Receipt"
	requestTimeout = 10 * time.Second
	maxBodyBytes   = 4096
)

// write answers 202 for a write that is in the journal, and 204 for one that is in the table.
func (s *service) write(do func(*http.Request, ...ingest.WriteOption) (ingest.Receipt, error)) http.Handler {
	return s.handle(func(w http.ResponseWriter, r *http.Request) error {
		through, err := strconv.ParseBool(cmp.Or(r.URL.Query().Get("through"), "false"))
		if err != nil {
			return fmt.Errorf("%w parameter through: it must be true or false", ingest.ErrInvalid)
		}
		var options []ingest.WriteOption
		if through {
			options = append(options, ingest.WriteThrough())
		}
		receipt, err := do(r, options...)
		if receipt != (ingest.Receipt{}) {
			w.Header().Set(receiptHeader, receipt.String())
		}
		switch {
		case err == nil && through:
			w.WriteHeader(http.StatusNoContent)
		case err == nil || errors.Is(err, ingest.ErrNotFlushed):
			w.WriteHeader(http.StatusAccepted)
		default:
			return err
		}
		return nil
	})
}

// read passes on the request's receipt, if it has one, and answers with JSON.
func read[V any](s *service, do func(*http.Request, ingest.Receipt) (V, error)) http.Handler {
	return s.handle(func(w http.ResponseWriter, r *http.Request) error {
		after, err := ingest.ParseReceipt(r.Header.Get(receiptHeader))
		if err != nil {
			return err
		}
		value, err := do(r, after)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(value) // it fails only if the caller has gone
		return nil
	})
}

// handle bounds a request and reports its error. The details of a server's trouble go to the log only.
func (s *service) handle(do func(http.ResponseWriter, *http.Request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		err := do(w, r.WithContext(ctx))
		if err == nil {
			return
		}
		status, message := explain(err)
		if status >= http.StatusInternalServerError {
			s.logger.Warn("a request failed", "route", r.Pattern, "error", err)
		}
		if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
			w.Header().Set("Retry-After", "1")
		}
		http.Error(w, message, status)
	})
}

// explain asks for the causes first, since a refused write wraps ErrNotWritten as well.
func explain(err error) (status int, message string) {
	_, rejected := errors.AsType[*ingest.RejectedError](err)
	_, longBody := errors.AsType[*http.MaxBytesError](err)
	switch {
	case errors.Is(err, ingest.ErrNotFound):
		return http.StatusNotFound, err.Error()
	case longBody || errors.Is(err, ingest.ErrTooLarge):
		return http.StatusRequestEntityTooLarge, err.Error()
	case errors.Is(err, ingest.ErrInvalid):
		return http.StatusBadRequest, err.Error()
	case rejected:
		return http.StatusUnprocessableEntity, err.Error()
	case errors.Is(err, ingest.ErrBackpressure):
		return http.StatusTooManyRequests, "the backlog is full; nothing was written"
	case errors.Is(err, ingest.ErrNotWritten):
		return http.StatusServiceUnavailable, "nothing was written"
	case errors.Is(err, ingest.ErrOutcomeUnknown):
		return http.StatusGatewayTimeout, "the write may or may not have been made; a repeated view can count twice"
	case errors.Is(err, ingest.ErrBehind) || errors.Is(err, ingest.ErrNotFlushed):
		return http.StatusServiceUnavailable, "no current value can be given yet"
	}
	return http.StatusInternalServerError, "internal error"
}
