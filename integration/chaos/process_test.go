//go:build unix

package chaos

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/writebehind/writebehind/internal/retry"
)

// patience bounds every wait for something that must happen. It is no measure of speed.
const patience = 2 * time.Minute

// until tries a condition again, errors included, until it holds. Each try has a deadline of its
// own, since it may be asking a server that is frozen.
func until(ctx context.Context, what string, holds func(context.Context) (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for limit, tries, late := 5*time.Second, 1, 0; ; tries++ {
		try, cancel := context.WithTimeout(ctx, limit)
		done, err := holds(try)
		if try.Err() != nil { // on a busy machine, no try might fit the first limit
			limit, late = min(limit*3/2, patience/4), late+1
		}
		cancel()
		if done && err == nil {
			return nil
		}
		if !retry.Sleep(ctx, 150*time.Millisecond) {
			return errors.Join(fmt.Errorf("gave up waiting until %s, after %d tries of which %d timed out", what, tries, late), err)
		}
	}
}

// logFile is the path of a log.
type logFile string

func (l logFile) count(text string) int {
	content, _ := os.ReadFile(string(l)) // one that is missing holds nothing yet
	return bytes.Count(content, []byte(text))
}

// expect returns a condition that holds once text has been logged again.
func (l logFile) expect(text string) func(context.Context) (bool, error) {
	before := l.count(text)
	return func(context.Context) (bool, error) { return l.count(text) > before, nil }
}

// process is a writer or a sink through all its restarts. One goroutine uses it at a time.
type process struct {
	name string
	log  logFile
	role func() role // for the next start

	cmd    *exec.Cmd
	input  io.WriteCloser
	exited chan struct{}
}

func newProcess(dir, name string, role func() role) *process {
	return &process{name: name, log: logFile(filepath.Join(dir, name+".log")), role: role}
}

func (p *process) start() error {
	r := p.role()
	r.Name = p.name
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	program, err := os.Executable()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(string(p.log), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, exited := exec.Command(program), make(chan struct{})
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), childVariable+"="+string(text), "GORACE=halt_on_error=1"), log, log
	// If the test dies, the kernel hangs up on a frozen process only in a group of its own.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if p.input, err = cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(exited)
	}()
	return nil
}

func (p *process) signal(s syscall.Signal) error {
	if err := p.cmd.Process.Signal(s); err != nil {
		return fmt.Errorf("%s has ended by itself (see %s): %w", p.name, p.log, err)
	}
	return nil
}

func (p *process) kill() error {
	err := p.signal(syscall.SIGKILL)
	<-p.exited
	return err
}

// stop has the process wind down, and demands that it does so cleanly.
func (p *process) stop() error {
	_ = p.input.Close() // it is closed already if the process has ended
	select {
	case <-p.exited:
	case <-time.After(patience + callTimeout):
		_ = p.signal(syscall.SIGQUIT) // puts its goroutines in the log
		<-p.exited
	}
	if !p.cmd.ProcessState.Success() {
		return fmt.Errorf("%s did not stop cleanly: %v (see %s)", p.name, p.cmd.ProcessState, p.log)
	}
	return nil
}

// arm sets a trap in a sink, and returns a function that waits until it has sprung.
func (p *process) arm(ctx context.Context, which trap) (await func() error, err error) {
	set, sprung := p.log.expect(trapSet), p.log.expect(trapSprung)
	if _, err := fmt.Fprintln(p.input, which); err != nil {
		return nil, fmt.Errorf("%s has ended by itself (see %s): %w", p.name, p.log, err)
	}
	return func() error {
		err := until(ctx, fmt.Sprintf("%s meets the trap %s", p.name, which), sprung)
		if err == nil && which == killAfterCommit {
			<-p.exited
		}
		return err
	}, until(ctx, p.name+" has set its trap", set)
}

// discard ends the process if it still runs.
func (p *process) discard() {
	if p.cmd != nil {
		_ = p.kill() // fails only if it has ended
	}
}
