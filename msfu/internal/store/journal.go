package store

import (
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/checksum"
	"github.com/msf-gateway/msf/internal/safefile"
	"github.com/msf-gateway/msf/internal/wakeup"
)

const (
	// syncInterval is how often the file is synced, or tried again after a fault.
	syncInterval = time.Second
	// spareLines is how many lines the file may have beyond twice its sessions, before it is compacted.
	spareLines = 1024
	// closeTimeout is how long a slow disk may hold up the end of the process.
	closeTimeout = 5 * time.Second
)

// Journal is the file "sessions", which has a line for each change. A goroutine of its own
// writes it, so that callers never wait for the disk.
type Journal struct {
	stateFile
	wake wakeup.Signal
	done chan struct{}
	// writeFile is [safefile.Write], unless a test stands in for a bad disk.
	writeFile func(path string, fill func(*os.File) error) error

	mu   sync.Mutex
	addr netip.Addr
	// sessions is nil until the first call of Reset.
	sessions     map[uint16]Session
	changedPorts map[uint16]bool
	needsRewrite bool
	closing      bool
	// complete is the argument of Close.
	complete bool

	// The rest belongs to the goroutine.
	file *os.File
	// lines is the checksum of the lines in the file, after its header.
	lines    checksum.Set
	unsynced bool
}

// OpenJournal returns the journal in dir, and as much of it as can be read. The file is
// left as it is until [Journal.Reset]. The caller must hold the lock on dir.
func OpenJournal(dir string, log *slog.Logger) (*Journal, Saved) {
	j := &Journal{
		stateFile:    stateFile{path: filepath.Join(dir, journalName), log: log},
		wake:         wakeup.New(),
		done:         make(chan struct{}),
		writeFile:    safefile.Write,
		changedPorts: map[uint16]bool{},
	}
	// A draft that a crash has left only takes room, so a failure to remove it is no fault.
	_ = safefile.RemoveDrafts(j.path)
	_ = os.Remove(j.path + ".new") // That was the draft's name in earlier releases.

	saved, err := replayFile(j.path)
	j.noteRead(err)
	if err == nil && !saved.Complete {
		log.Warn("a state file has no end mark, as after a crash or a cut; msfc restores what it lacks",
			"file", j.path, "sessions", len(saved.Sessions))
	}
	go j.run()
	return j, saved
}

// Reset replaces all that the journal holds. It must come before any other change.
func (j *Journal) Reset(addr netip.Addr, sessions []Session) {
	j.mu.Lock()
	defer j.mu.Unlock()

	j.addr = addr
	j.sessions = map[uint16]Session{}
	for _, session := range sessions {
		j.sessions[session.Port] = session
	}
	j.needsRewrite = true
	j.wake.Notify()
}

// Put records a session, whose rules the caller must not change afterwards.
func (j *Journal) Put(session Session) {
	j.mu.Lock()
	defer j.mu.Unlock()

	j.sessions[session.Port] = session
	j.changedPorts[session.Port] = true
	j.wake.Notify()
}

// Delete records the end of a port's session.
func (j *Journal) Delete(port uint16) {
	j.mu.Lock()
	defer j.mu.Unlock()

	delete(j.sessions, port)
	j.changedPorts[port] = true
	j.wake.Notify()
}

// Close writes what is left. complete says that nothing is forwarded but the sessions.
func (j *Journal) Close(complete bool) {
	j.mu.Lock()
	j.closing = true
	j.complete = complete
	j.mu.Unlock()
	j.wake.Notify()

	select {
	case <-j.done:
	case <-time.After(closeTimeout):
		j.log.Warn("the disk is too slow for the last changes to be stored", "file", j.path)
	}
}

func (j *Journal) isClosing() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.closing
}

// run writes each change as it comes, and syncs once in each interval. After a fault
// it tries only once in each interval.
func (j *Journal) run() {
	defer close(j.done)
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()

	var closing bool
	for !closing {
		var ticked bool
		select {
		case <-j.wake:
		case <-ticker.C:
			ticked = true
		}
		closing = j.isClosing()

		mustSync := ticked || closing
		if mustSync || !j.IsFailing() {
			j.flush(mustSync, closing)
		}
	}
	_ = j.file.Close() // It has been synced, if there is one.
}

func (j *Journal) flush(mustSync, closing bool) {
	batch := j.takeBatch(closing)
	text := j.encode(batch)

	var err error
	if batch.header != nil {
		err = j.replaceFile(text)
	} else {
		err = j.appendToFile(text, mustSync)
	}
	if err != nil && !j.refused {
		// A file that has fallen behind would bring back sessions that have ended.
		_ = os.Remove(j.path) // It may be missing.
	}
	j.noteWrite(err)
}

// batch is what one write puts into the file.
type batch struct {
	// header is set if the batch is a whole new file.
	header *header
	// sessions has only the port of a session that has ended.
	sessions []Session
	endMark  bool
}

func (j *Journal) takeBatch(closing bool) batch {
	j.mu.Lock()
	defer j.mu.Unlock()

	next := batch{endMark: closing && j.complete && j.sessions != nil}
	isTooLong := j.lines.Count > uint64(2*len(j.sessions)+spareLines)
	if j.needsRewrite || j.IsFailing() || isTooLong {
		next.header = &header{Version: formatVersion, Addr: j.addr}
		next.sessions = slices.Collect(maps.Values(j.sessions))
	} else {
		for port := range j.changedPorts {
			session := j.sessions[port]
			session.Port = port
			next.sessions = append(next.sessions, session)
		}
	}
	j.needsRewrite = false
	j.changedPorts = map[uint16]bool{}
	return next
}

// encode returns the lines of a batch, and adds them to the file's checksum.
func (j *Journal) encode(b batch) []byte {
	var text []byte
	if b.header != nil {
		text = appendRecord(text, *b.header)
		j.lines = checksum.Set{}
	}
	for _, session := range b.sessions {
		start := len(text)
		text = appendRecord(text, session.entry())
		j.lines.Add(lineSum(text[start:]))
	}
	if b.endMark {
		text = appendRecord(text, entry{End: true, Lines: j.lines.String()})
	}
	return text
}

func (j *Journal) appendToFile(text []byte, mustSync bool) error {
	if len(text) > 0 {
		j.unsynced = true
		if _, err := j.file.Write(text); err != nil {
			return err
		}
	}
	if !mustSync || !j.unsynced {
		return nil
	}
	j.unsynced = false
	return j.file.Sync()
}

// replaceFile writes a new file, and opens it for the changes that follow.
func (j *Journal) replaceFile(text []byte) error {
	if err := j.setAsideIfRefused(); err != nil {
		return err
	}
	_ = j.file.Close() // There may be none, and all that it held is in text.

	err := j.writeFile(j.path, func(draft *os.File) error {
		_, err := draft.Write(text)
		return err
	})
	if err != nil {
		return err
	}
	j.file, err = os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}
