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
)

const (
	// pace is how often the file is synced, or tried again after a fault.
	pace = time.Second
	// slack is how many lines the file may have beyond twice its sessions.
	slack = 1024
	// closePatience is how long a slow disk may hold up the end of the process.
	closePatience = 5 * time.Second
)

// Journal is the file "sessions", a line for each change. It is written behind its
// callers, who never wait for the disk.
type Journal struct {
	place
	wake chan struct{}
	done chan struct{}

	mu       sync.Mutex
	addr     netip.Addr
	sessions map[uint16]Session
	changed  map[uint16]bool
	// rewrite asks for a new file.
	rewrite, closing, complete bool

	// The rest belongs to its goroutine.
	file *os.File
	// lines are those in the file, after its header.
	lines    checksum.Set
	unsynced bool
}

// OpenJournal returns the journal in dir, and as much of it as can be read. The file is
// left as it is until [Journal.Reset].
func OpenJournal(dir string, log *slog.Logger) (*Journal, Saved) {
	j := &Journal{
		place:   place{path: filepath.Join(dir, journalName), log: log},
		wake:    make(chan struct{}, 1),
		done:    make(chan struct{}),
		changed: map[uint16]bool{},
	}
	var saved Saved
	file, err := os.Open(j.path)
	if err == nil {
		saved, err = replay(file)
		_ = file.Close() // Nothing was written.
	}
	j.refuse(err)
	if err == nil && !saved.Complete {
		log.Warn("a state file has no end mark, as after a crash or a cut; msfc restores what it lacks", "file", j.path, "sessions", len(saved.Sessions))
	}
	go j.run()
	return j, saved
}

// Reset replaces all that the journal holds. It comes before any other change.
func (j *Journal) Reset(addr netip.Addr, sessions []Session) {
	j.change(func() {
		j.addr = addr
		j.sessions = map[uint16]Session{}
		j.rewrite = true
		for _, s := range sessions {
			j.sessions[s.Port] = s
		}
	})
}

// Put records a session, whose rules the caller must not change afterwards.
func (j *Journal) Put(s Session) {
	j.change(func() { j.sessions[s.Port], j.changed[s.Port] = s, true })
}

// Delete records the end of a port's session.
func (j *Journal) Delete(port uint16) {
	j.change(func() {
		delete(j.sessions, port)
		j.changed[port] = true
	})
}

// Close writes what is left. complete says that nothing is forwarded but the sessions.
func (j *Journal) Close(complete bool) {
	j.change(func() {
		j.closing = true
		j.complete = complete
	})
	select {
	case <-j.done:
	case <-time.After(closePatience):
		j.log.Warn("the disk is too slow for the last changes to be stored", "file", j.path)
	}
}

func (j *Journal) change(do func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	do()
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

func (j *Journal) run() {
	defer close(j.done)
	ticker := time.NewTicker(pace)
	defer ticker.Stop()
	for closing := false; !closing; {
		var due bool
		select {
		case <-j.wake:
		case <-ticker.C:
			due = true
		}
		j.mu.Lock()
		closing = j.closing
		j.mu.Unlock()
		due = due || closing
		if due || !j.IsFailing() {
			j.judge(j.write(due, closing))
		}
	}
	_ = j.file.Close() // It has been synced, if there is one.
}

// take returns what is to be written, and a header if that is a whole file.
func (j *Journal) take(closing bool) (head *header, sessions []Session, end bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.rewrite || j.IsFailing() || j.lines.Count > uint64(2*len(j.sessions)+slack) {
		head, sessions = &header{version, j.addr}, slices.Collect(maps.Values(j.sessions))
	} else {
		for port := range j.changed {
			s := j.sessions[port]
			s.Port = port // If that is all, it has ended.
			sessions = append(sessions, s)
		}
	}
	j.rewrite = false
	j.changed = map[uint16]bool{}
	return head, sessions, closing && j.complete && j.sessions != nil
}

func (j *Journal) write(sync, closing bool) (err error) {
	head, sessions, end := j.take(closing)
	var text []byte
	if head != nil {
		text = appendRecord(nil, *head)
		j.lines = checksum.Set{}
	}
	for _, s := range sessions {
		start := len(text)
		text = appendRecord(text, s.entry())
		j.lines.Add(lineSum(text[start:]))
	}
	if end {
		text = appendRecord(text, entry{End: true, Lines: j.lines.String()})
	}
	if head != nil {
		return j.replace(text)
	}
	if len(text) > 0 {
		_, err = j.file.Write(text)
		j.unsynced = true
	}
	if err == nil && sync && j.unsynced {
		j.unsynced, err = false, j.file.Sync()
	}
	return err
}

func (j *Journal) replace(text []byte) (err error) {
	if err := j.vacate(); err != nil {
		return err
	}
	_ = j.file.Close() // There may be none, and all that it held is in text.
	if j.file, err = os.OpenFile(j.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return err
	}
	if _, err = j.file.Write(text); err == nil {
		err = j.file.Sync()
	}
	if err == nil {
		err = os.Rename(j.file.Name(), j.path)
	}
	if err == nil {
		err = syncName(j.path)
	}
	return err
}

// judge removes a file that has fallen behind, since it would bring back sessions that have ended.
func (j *Journal) judge(err error) {
	if err != nil && !j.refused {
		_ = os.Remove(j.path)
		_ = os.Remove(j.path + ".new") // Either may be missing.
	}
	j.noteWrite(err)
}
