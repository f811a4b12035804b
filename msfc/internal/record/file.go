package record

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
)

// maxFileBytes is several times the size of the largest file that is written, which is that of the open records.
const maxFileBytes = 1 << 30

// file is a file of lines, which only grows. Queries use nothing but its methods read, hold and release.
type file struct {
	handle *os.File
	// users counts the folder and the queries. The last of them closes the file.
	users atomic.Int32
	size  int64
	// unsynced means that something has been written which a loss of power should not cost.
	unsynced bool
	// ends is the time in which its records have ended, and damaged counts the lines that could not be read.
	ends    period
	damaged int
}

func openFile(path string) (*file, error) {
	handle, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	info, err := handle.Stat()
	if err == nil && (!info.Mode().IsRegular() || info.Size() > maxFileBytes) {
		err = fmt.Errorf("%s is not a file of records, or is larger than the limit of 1 GiB; move it away", path)
	}
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	f := &file{handle: handle, size: info.Size(), ends: period{since: never}}
	f.hold()
	return f, nil
}

func (f *file) hold() { f.users.Add(1) }

func (f *file) release() {
	if f.users.Add(-1) == 0 {
		_ = f.handle.Close() // What matters has been synced, and a failure of that has been reported.
	}
}

// scan calls visit with each entry. It counts the damaged lines, and cuts off one that a crash has left unfinished.
func (f *file) scan(visit func(*entry, place)) error {
	data := make([]byte, f.size)
	if _, err := f.handle.ReadAt(data, 0); err != nil {
		return err
	}
	for offset, text := range splitLines(data) {
		e, err := decodeLine(text)
		isTorn := offset+len(text) == len(data) && text[len(text)-1] != '\n'
		switch {
		case err == nil:
			visit(e, place{file: f, offset: uint32(offset), length: uint32(len(text))})
		case isTorn:
			f.size = int64(offset)
			return f.handle.Truncate(f.size)
		default:
			f.damaged++
		}
	}
	return nil
}

// append writes lines, and sets their places. If it fails, the file is as it was.
func (f *file) append(lines []line) error {
	var data []byte
	for i := range lines {
		l := &lines[i]
		l.place = place{file: f, offset: uint32(f.size) + uint32(len(data)), length: uint32(len(l.data))}
		data = append(data, l.data...)
	}
	if _, err := f.handle.WriteAt(data, f.size); err != nil {
		return errors.Join(err, f.handle.Truncate(f.size))
	}
	f.size += int64(len(data))
	return nil
}

func (f *file) sync() error {
	if !f.unsynced {
		return nil
	}
	f.unsynced = false
	return f.handle.Sync()
}

func (f *file) noteEnd(end millis) {
	f.ends.since = min(f.ends.since, end)
	f.ends.until = max(f.ends.until, end)
}

func (f *file) isDeleted() bool {
	_, err := os.Stat(f.handle.Name())
	return errors.Is(err, os.ErrNotExist)
}

// isReplaced reports whether the file's name is gone, or now leads to another file, or the file has been emptied.
func (f *file) isReplaced() bool {
	named, err := os.Stat(f.handle.Name())
	if err != nil {
		return true
	}
	own, err := f.handle.Stat()
	return err != nil || !os.SameFile(named, own) || own.Size() < f.size
}

func (p place) readLine() ([]byte, error) {
	data := make([]byte, p.length)
	_, err := p.file.handle.ReadAt(data, int64(p.offset))
	if errors.Is(err, io.EOF) {
		return nil, errDamaged
	}
	return data, err
}

func (p place) read() (*entry, error) {
	data, err := p.readLine()
	if err != nil {
		return nil, err
	}
	return decodeLine(data)
}
