package alarm

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/safefile"
	"github.com/msf-gateway/msf/internal/wakeup"
)

const (
	stateFileName    = "alarms.json"
	maxStateFileSize = 128 << 20
	// savePause lets the changes of a burst share one write.
	savePause      = 100 * time.Millisecond
	saveRetryPause = 5 * time.Second
	// spareRoom is how many spaces follow the content, so that a full disk has room for some more alarms.
	spareRoom = 64 << 10
)

// savedState is what no other msfc can send for this one.
type savedState struct {
	// Alarms holds the alarms that stand. In a cluster it has only the local ones.
	Alarms  []api.Alarm            `json:"alarms,omitempty"`
	Outlets map[string]savedOutlet `json:"outlets,omitempty"`
}

type savedOutlet struct {
	// Receiver is a digest of the receiver's destination.
	Receiver  string                  `json:"receiver"`
	Delivered map[string]api.Severity `json:"delivered,omitempty"`
	// Undelivered holds the raises and clears of alarms that have cleared.
	Undelivered []api.Alarm `json:"undelivered,omitempty"`
}

// stateFile keeps a [savedState] on disk. It writes on its own goroutine, so a slow or full disk delays
// no notification.
type stateFile struct {
	path      string
	clustered bool
	log       *slog.Logger
	outlets   []*outlet
	changed   wakeup.Signal

	// mu is held while a change goes to alarms and to the outlets. So an alarm that clears is never
	// saved as neither standing nor undelivered.
	mu     sync.Mutex
	alarms map[string]api.Alarm

	// These belong to the goroutine that saves.
	written   []byte
	isFailing bool
}

func newStateFile(options NotifierOptions, log *slog.Logger) *stateFile {
	return &stateFile{
		path:      filepath.Join(options.Dir, stateFileName),
		clustered: options.Clustered,
		log:       log,
		changed:   wakeup.New(),
		alarms:    map[string]api.Alarm{},
		written:   []byte("{}"),
	}
}

// observe notes a change, and passes it on to the outlets.
func (f *stateFile) observe(c change) {
	f.mu.Lock()
	defer f.mu.Unlock()
	stands := c.what == raised || c.what == adopted
	if stands && f.keeps(c.alarm) {
		f.alarms[c.alarm.ID] = c.alarm
	} else {
		delete(f.alarms, c.alarm.ID)
	}
	for _, o := range f.outlets {
		o.observe(c)
	}
	f.changed.Notify()
}

func (f *stateFile) keeps(a api.Alarm) bool { return a.Local || !f.clustered }

// restore gives the outlets what the last process has saved of them, and returns its alarms.
func (f *stateFile) restore() []api.Alarm {
	state, err := f.read()
	if err != nil {
		f.log.Warn("the alarms of the last run cannot be read; a receiver may be left with some of them",
			"file", f.path, "error", err)
		return nil
	}
	for _, o := range f.outlets {
		o.restore(state.Outlets[o.name])
	}
	alarms := slices.DeleteFunc(state.Alarms, func(a api.Alarm) bool { return !f.keeps(a) })
	for _, a := range alarms {
		f.alarms[a.ID] = a
	}
	return alarms
}

func (f *stateFile) read() (savedState, error) {
	var state savedState
	_ = safefile.RemoveDrafts(f.path) // A draft that stays only takes some room.
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return state, nil
	}
	if err != nil {
		return state, err
	}
	defer file.Close()
	f.written = nil
	err = json.NewDecoder(io.LimitReader(file, maxStateFileSize)).Decode(&state)
	return state, err
}

func (f *stateFile) keepSaving(ctx context.Context) {
	for {
		select {
		case <-f.changed:
		case <-ctx.Done():
			return
		}
		f.saveOrWarn()
		pause := savePause
		if f.isFailing {
			pause = saveRetryPause
			f.changed.Notify()
		}
		backoff.Sleep(ctx, pause)
	}
}

func (f *stateFile) saveOrWarn() {
	err := f.save()
	if err != nil && !f.isFailing {
		f.log.Warn("the alarms cannot be saved for a restart; they are still sent", "file", f.path, "error", err)
	}
	f.isFailing = err != nil
}

func (f *stateFile) save() error {
	content, err := json.Marshal(f.snapshot())
	if err != nil || bytes.Equal(content, f.written) {
		return err
	}
	// A standby that has never reached etcd has no folder yet.
	if err := os.MkdirAll(filepath.Dir(f.path), 0o700); err != nil {
		return err
	}
	err = safefile.Write(f.path, func(draft *os.File) error {
		_, err := draft.Write(padded(content, len(content)+spareRoom))
		return err
	})
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = f.overwrite(content)
	}
	if err == nil {
		f.written = content
	}
	return err
}

// overwrite saves into the room that the file has already. A crash can damage the file then. That is the
// smaller risk, since the next process could otherwise never clear the alarms of the full disk.
func (f *stateFile) overwrite(content []byte) error {
	info, err := os.Stat(f.path)
	if err != nil || info.Size() < int64(len(content)) {
		return errors.New("the disk is full")
	}
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_SYNC, 0)
	if err != nil {
		return err
	}
	_, err = file.Write(padded(content, int(info.Size())))
	return errors.Join(err, file.Close())
}

func padded(content []byte, size int) []byte {
	return slices.Concat(content, bytes.Repeat([]byte(" "), size-len(content)))
}

func (f *stateFile) snapshot() savedState {
	f.mu.Lock()
	defer f.mu.Unlock()
	state := savedState{Outlets: map[string]savedOutlet{}}
	state.Alarms = slices.SortedFunc(maps.Values(f.alarms), func(a, b api.Alarm) int {
		return strings.Compare(a.ID, b.ID)
	})
	for _, o := range f.outlets {
		saved := o.snapshot()
		// One that is owed nothing counts too, so that the file has its spare room before the first alarm.
		if saved.Receiver != "" {
			state.Outlets[o.name] = saved
		}
	}
	return state
}

func (o *outlet) snapshot() savedOutlet {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.receiver == nil {
		return savedOutlet{}
	}
	return savedOutlet{
		Receiver:    digestOf(o.receiver),
		Delivered:   maps.Clone(o.delivered),
		Undelivered: o.queue.ofClearedAlarms(),
	}
}

func (o *outlet) restore(saved savedOutlet) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.receiver != nil && saved.Receiver == digestOf(o.receiver) {
		o.deliveredBefore = saved.Delivered
	}
	for _, a := range saved.Undelivered {
		o.push(a, false)
	}
}

func digestOf(r receiver) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(r.destination()))) }
