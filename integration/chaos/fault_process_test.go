//go:build unix

package chaos

import (
	"errors"
	"syscall"
)

func (i *injection) oneOf(processes []*process) *process {
	return processes[i.random.IntN(len(processes))]
}

func (i *injection) killOne(processes []*process) error {
	p := i.oneOf(processes)
	err := p.kill()
	i.pause(0, 1.5)
	return errors.Join(err, p.start())
}

func (i *injection) roll(processes []*process) error {
	for _, p := range processes {
		if err := errors.Join(p.stop(), p.start()); err != nil {
			return err
		}
		i.pause(0.3, 1)
	}
	return nil
}

func (i *injection) spring(sink *process, which trap) error {
	await, err := sink.arm(i.ctx, which)
	if err != nil {
		return err
	}
	return await()
}

func (i *injection) killAfterCommit() error {
	sink := i.oneOf(i.sinks)
	if err := i.spring(sink, killAfterCommit); err != nil {
		return err
	}
	return sink.start()
}

// freezeWriter outlasts the staleness that reads are allowed, so the cache that wakes must not be believed.
func (i *injection) freezeWriter() error {
	writer := i.oneOf(i.writers)
	err := writer.signal(syscall.SIGSTOP)
	i.pause(maxStaleness.Seconds()+0.5, 2*maxStaleness.Seconds())
	return errors.Join(err, writer.signal(syscall.SIGCONT))
}

// freezeSink freezes a sink at a trap, or else anywhere, until others have taken over its work.
func (i *injection) freezeSink(at trap) error {
	sink := i.oneOf(i.sinks)
	err := inTurn(
		func() error { return i.admin.awaitMember(i.ctx, group, sink.name, true) },
		func() error {
			if at == "" {
				return sink.signal(syscall.SIGSTOP)
			}
			return i.spring(sink, at)
		},
		func() error { return i.admin.awaitMember(i.ctx, group, sink.name, false) },
		func() error { return i.awaitProgress(i.ctx) },
	)
	return errors.Join(err, sink.signal(syscall.SIGCONT))
}
