package record

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// Limits bounds the records.
type Limits struct {
	// Keep is how long a record is kept after its end.
	Keep time.Duration
	// MaxBytes bounds the size of all files together.
	MaxBytes int64
}

const (
	// filesPerLimit is about how many files hold the records of Keep, or of MaxBytes.
	filesPerLimit      = 32
	maxSeriesFileBytes = 8 << 20
	// The records take no more than the size of their disk divided by diskFraction, and leave as much of it
	// free, or else maxFreeBytes. That is well above what the state needs for itself.
	diskFraction = 4
	maxFreeBytes = 256 << 20
	// Bearers are deleted first, unless the other records have more than MaxBytes divided by eventFraction.
	eventFraction = 4
	// trustClockAfter is how long the clock must run without a step before records are deleted by it.
	trustClockAfter = time.Hour
)

func (l Limits) fileBytes() int64 { return min(l.MaxBytes/filesPerLimit, maxSeriesFileBytes) }

func (l Limits) keep() millis { return millis(l.Keep.Milliseconds()) }

func (l Limits) fileAge() millis { return l.keep() / filesPerLimit }

// within returns the limits that apply on a disk.
func (l Limits) within(disk store.Space) Limits {
	if disk.Size > 0 {
		l.MaxBytes = min(l.MaxBytes, disk.Size/diskFraction)
	}
	return l
}

// checkRoom returns an error if what is left of a disk must be left to others.
func checkRoom(dir string, disk store.Space) error {
	wanted := min(disk.Size/diskFraction, maxFreeBytes)
	if disk.Free < wanted {
		return fmt.Errorf("the disk of %s has less than %d KiB free, which is left for the state", dir, wanted>>10)
	}
	return nil
}

// advanceAgeClock moves the time by which the age of records is judged. That time only follows the time that
// has passed, also across a restart, until the clock is trusted. So a clock that is far ahead deletes nothing.
func (f *folder) advanceAgeClock(now, elapsed millis, clockIsTrusted bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if clockIsTrusted || f.progress.AgeClock == 0 {
		f.progress.AgeClock = now
		return
	}
	f.progress.AgeClock += elapsed
}

// expiry returns the end before which records are too old. It needs f.mu, or the goroutine that changes the folder.
func (f *folder) expiry(now millis, limits Limits) millis {
	return min(now, f.progress.AgeClock) - limits.keep()
}

func (f *folder) size() int64 { return sizeOf(f.files()) }

func sizeOf(files []*file) (size int64) {
	for _, f := range files {
		size += f.size
	}
	return size
}

// trim deletes the files that are too old, and then the oldest while there are too many bytes.
func (f *folder) trim(now millis, limits Limits) error {
	return errors.Join(f.removeExpired(now, limits), f.removeExcess(now, limits))
}

func (f *folder) removeExpired(now millis, limits Limits) error {
	expiry := f.expiry(now, limits)
	for _, series := range []string{bearerSeries, eventSeries} {
		for _, old := range slices.Clone(f.series[series]) {
			// A file that an operator has deleted takes up its room until it is closed.
			if old.ends.until >= expiry && !old.isDeleted() {
				continue
			}
			if err := f.remove(series, old, now); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *folder) removeExcess(now millis, limits Limits) error {
	for f.size() > limits.MaxBytes {
		series := bearerSeries
		if sizeOf(f.series[eventSeries]) > limits.MaxBytes/eventFraction {
			series = eventSeries
		}
		if len(f.series[series]) == 0 {
			return nil // The rest is the records of live bearers, and the share of the other records.
		}
		if err := f.remove(series, f.series[series][0], now); err != nil {
			return err
		}
	}
	return nil
}

func (f *folder) remove(series string, old *file, now millis) error {
	err := os.Remove(old.handle.Name())
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	defer old.release()
	f.mu.Lock()
	f.series[series] = slices.DeleteFunc(f.series[series], func(other *file) bool { return other == old })
	f.index.removeFile(old)
	f.progress.Trimmed = max(f.progress.Trimmed, min(old.ends.until, now))
	f.mu.Unlock()
	return f.saveProgress()
}

// deletedUntil returns the latest end of any record that has been deleted, also by an operator.
func (f *folder) deletedUntil() millis {
	until := f.progress.Trimmed
	for _, closed := range slices.Concat(f.series[bearerSeries], f.series[eventSeries]) {
		if closed.isDeleted() {
			until = max(until, closed.ends.until)
		}
	}
	return until
}

// openFileIsBloated reports whether most of the file of open records is out of date.
func (f *folder) openFileIsBloated(limits Limits) bool {
	return f.open.size > 2*f.openBytes+limits.fileBytes()
}

// abandonedEntries returns closed versions of the open records that nobody will continue. A leader that
// is killed leaves such records if it had stored them, but not yet passed them on.
func (f *folder) abandonedEntries(now millis) (lines []line) {
	for _, i := range f.openItems() {
		isBelowFloor := f.term != nil && i.version < f.term.Floor
		if !isBelowFloor && i.kind() != api.RecordAlarm {
			continue
		}
		e, err := i.read()
		if err != nil {
			e = &entry{ID: i.id, Kind: kindClosed, Version: i.version}
		}
		isAbandoned := isBelowFloor
		// The leader's floor says nothing of an alarm that is a member's own.
		if e.Alarm != nil && e.Alarm.Local {
			isAbandoned = now-e.Saved > millis(4*resaveInterval.Milliseconds())
		}
		if isAbandoned {
			e.abandon(e.Saved)
			lines = append(lines, encodeLine(e))
		}
	}
	return lines
}
