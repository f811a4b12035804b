package record

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/safefile"
)

func seriesOf(kind api.RecordKind) string {
	if kind == api.RecordBearer || kind == kindSpans {
		return bearerSeries
	}
	return eventSeries
}

// append stores those lines that are news. After a failure it can be given the same lines again.
func (f *folder) append(lines []line, limits Limits) error {
	var open, cancellations []line
	closed := map[string][]line{}
	for _, l := range lines {
		switch {
		case l.kind() == kindProgress, !f.index.isNews(&l.item):
		case l.open:
			open = append(open, l)
		default:
			closed[seriesOf(l.kind())] = append(closed[seriesOf(l.kind())], l)
			if _, wasOpen := f.openIDs[l.id]; wasOpen {
				cancellations = append(cancellations, encodeLine(&entry{ID: l.id, Kind: kindClosed}))
			}
		}
	}

	// A bearer's entry comes before the spans that it has given up, so that a crash cannot leave them twice.
	if err := f.appendTo(f.open, open); err != nil {
		return err
	}
	for series, lines := range closed {
		newest, err := f.newestFile(series, lines[0].end, limits)
		if err != nil {
			return err
		}
		if err := f.appendTo(newest, lines); err != nil {
			return err
		}
	}
	return f.open.append(cancellations)
}

func (f *folder) appendTo(to *file, lines []line) error {
	if err := to.append(lines); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range lines {
		f.put(l.item)
		if !l.open {
			to.noteEnd(l.end)
		}
		if l.kind() != kindTerm {
			to.unsynced = true
		} else if term, err := decodeLine(l.data); err == nil {
			f.noteTerm(term)
		}
	}
	return nil
}

// newestFile returns the file of a series for a record with this end. It starts a new file in time, since
// records are deleted by whole files.
func (f *folder) newestFile(series string, end millis, limits Limits) (*file, error) {
	files := f.series[series]
	if len(files) > 0 {
		newest := files[len(files)-1]
		hasRoom := newest.size < limits.fileBytes() && end-newest.ends.since < limits.fileAge()
		if hasRoom && !newest.isReplaced() {
			return newest, nil
		}
	}

	name := fmt.Sprintf("%s-%010d.jsonl", series, f.lastNumber+1)
	created, err := openFile(filepath.Join(f.dir, name))
	if err != nil {
		return nil, err
	}
	f.lastNumber++
	f.mu.Lock()
	f.series[series] = append(files, created)
	f.mu.Unlock()
	return created, f.lock.Sync()
}

func (f *folder) progressLine() line {
	return encodeLine(&entry{Kind: kindProgress, Progress: &f.progress})
}

func (f *folder) saveProgress() error { return f.open.append([]line{f.progressLine()}) }

// sync makes what has been appended durable, the closed records before their cancellations.
func (f *folder) sync() error {
	for _, written := range f.files() {
		if err := written.sync(); err != nil {
			return err
		}
	}
	return nil
}

// rewriteOpenFile leaves only the latest version of each open record.
func (f *folder) rewriteOpenFile() error {
	if err := f.sync(); err != nil {
		return err
	}
	items := f.openItems()
	slices.SortFunc(items, func(a, b item) int { return a.id.compare(b.id) })
	path := filepath.Join(f.dir, openFileName)
	err := safefile.Write(path, func(draft *os.File) error { return f.copyLines(draft, items) })
	if err != nil {
		return err
	}
	rewritten, err := openFile(path)
	if err != nil {
		return err
	}

	old := f.open
	defer old.release()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.open = rewritten
	var offset uint32
	for _, i := range items {
		f.index.find(i.id).place = place{file: rewritten, offset: offset, length: i.length}
		offset += i.length
	}
	return nil
}

func (f *folder) copyLines(to *os.File, items []item) error {
	buffered := bufio.NewWriter(to)
	for _, i := range items {
		data, err := i.readLine()
		if err != nil {
			return err
		}
		if _, err := buffered.Write(data); err != nil {
			return err
		}
	}
	_, err := buffered.Write(f.progressLine().data)
	return errors.Join(err, buffered.Flush())
}
