package record

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/safefile"
)

// openFileName is the file of the records that will change again. It is rewritten when it has grown.
const openFileName = "open.jsonl"

// The two series of files for closed records. They are kept apart, so that a flood of bearers cannot push
// out the outages and the acts of operators.
const (
	bearerSeries = "bearers"
	eventSeries  = "events"
)

var seriesFileName = regexp.MustCompile(`^(bearers|events)-([0-9]{10})\.jsonl$`)

// progress is what a folder remembers besides its records.
type progress struct {
	// Journal is how far the cluster's journal has been copied, and JournalRead is when that was.
	Journal     uint64 `json:"journal,omitempty"`
	JournalRead millis `json:"journal_read,omitempty"`
	// AgeClock is the time by which the age of records is judged. See [folder.advanceAgeClock].
	AgeClock millis `json:"age_clock"`
	// Trimmed is the latest end of any record that has been deleted.
	Trimmed millis `json:"trimmed,omitempty"`
}

// folder is the files of records.dir. One goroutine changes it, and needs mu only for that. Queries read
// it under mu, which is never held during I/O.
type folder struct {
	dir  string
	lock *os.File
	// lastNumber is the number of the newest file of either series.
	lastNumber int
	// unread lists the older files whose records are not in the index yet.
	unread []*file

	mu       sync.RWMutex
	index    index
	open     *file
	series   map[string][]*file
	progress progress
	// openIDs lists the records that are open, and openBytes is the size of their lines.
	openIDs   map[ID]struct{}
	openBytes int64
	// term is the entry of the latest leader, or nil. It is never changed in place.
	term *entry
}

// openFolder reads the open records and the newest files, and leaves the others to [writer.readOlder].
func openFolder(dir string) (*folder, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	f := &folder{
		dir:     dir,
		lock:    lock,
		series:  map[string][]*file{},
		openIDs: map[ID]struct{}{},
	}
	if err := f.load(); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *folder) load() error {
	err := unix.Flock(int(f.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%s is in use by another msfc; give each its own records.dir", f.dir)
	}
	path := filepath.Join(f.dir, openFileName)
	if err := safefile.RemoveDrafts(path); err != nil {
		return err
	}
	f.open, err = openFile(path)
	if err != nil {
		return err
	}
	if err := f.readOpenFile(); err != nil {
		return err
	}
	if err := f.openSeries(); err != nil {
		return err
	}

	for _, files := range f.series {
		newest := len(files) - 1
		f.unread = append(f.unread, files[:newest]...)
		if err := f.readClosed(files[newest]); err != nil {
			return err
		}
	}
	return f.lock.Sync()
}

func (f *folder) readOpenFile() error {
	latest := map[ID]item{}
	err := f.open.scan(func(e *entry, at place) {
		switch e.Kind {
		case kindProgress:
			f.progress = *e.Progress
		case kindClosed:
			delete(latest, e.ID)
		default:
			i := itemOf(e)
			i.place = at
			latest[e.ID] = i
			f.noteTerm(e)
		}
	})
	for _, id := range slices.SortedFunc(maps.Keys(latest), ID.compare) {
		f.put(latest[id])
	}
	return err
}

func (f *folder) noteTerm(e *entry) {
	isLatest := f.term == nil || e.Version > f.term.Version
	if e.Kind == kindTerm && e.Open && isLatest {
		f.term = e
	}
}

func (f *folder) openSeries() error {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return err
	}
	for _, dirEntry := range entries {
		parts := seriesFileName.FindStringSubmatch(dirEntry.Name())
		if parts == nil {
			continue
		}
		opened, err := openFile(filepath.Join(f.dir, dirEntry.Name()))
		if err != nil {
			return err
		}
		number, _ := strconv.Atoi(parts[2]) // The pattern has checked it.
		f.lastNumber = max(f.lastNumber, number)
		f.series[parts[1]] = append(f.series[parts[1]], opened)
	}
	return nil
}

func (f *folder) readClosed(closed *file) error {
	var items []item
	err := closed.scan(func(e *entry, at place) {
		i := itemOf(e)
		i.place = at
		items = append(items, i)
	})

	f.mu.Lock()
	defer f.mu.Unlock()
	for _, i := range items {
		closed.noteEnd(i.end)
		if f.index.isNews(&i) {
			f.put(i)
		}
	}
	return err
}

// put needs f.mu.
func (f *folder) put(i item) {
	if _, wasOpen := f.openIDs[i.id]; wasOpen {
		f.openBytes -= int64(f.index.find(i.id).length)
		delete(f.openIDs, i.id)
	}
	if i.open {
		f.openIDs[i.id] = struct{}{}
		f.openBytes += int64(i.length)
	}
	f.index.put(i)
}

// openItems needs f.mu, or the goroutine that changes the folder.
func (f *folder) openItems() []item {
	items := make([]item, 0, len(f.openIDs))
	for id := range f.openIDs {
		items = append(items, *f.index.find(id))
	}
	return items
}

// files needs f.mu, or the goroutine that changes the folder.
func (f *folder) files() []*file {
	files := slices.Concat(f.series[bearerSeries], f.series[eventSeries])
	if f.open != nil {
		files = append(files, f.open)
	}
	return files
}

var errFolderClosed = errors.New("the records are being opened again; try once more")

// view calls look under the folder's lock. The items that it finds can be read until release is called.
func (f *folder) view(look func()) (release func(), err error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.open == nil {
		return nil, errFolderClosed
	}
	files := f.files()
	for _, held := range files {
		held.hold()
	}
	look()
	return func() {
		for _, held := range files {
			held.release()
		}
	}, nil
}

func (f *folder) close() {
	f.mu.Lock()
	files := f.files()
	f.open = nil
	f.mu.Unlock()

	for _, held := range files {
		held.release()
	}
	_ = f.lock.Close() // Nothing was written to it.
}
