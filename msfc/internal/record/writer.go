package record

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

const (
	// maxWriteBytes bounds one write.
	maxWriteBytes = 256 << 10
	// slowTasksInterval is how often the progress is saved, and abandoned records are looked for.
	slowTasksInterval = time.Minute
	// stallTimeout is how long the disk may take over one step before that is a problem.
	stallTimeout = 10 * time.Second
)

// writer owns the folder, and moves the lines of its queue there.
type writer struct {
	dir       string
	queue     *queue
	clock     *clock
	log       *slog.Logger
	diskSpace func(dir string) store.Space
	limits    atomic.Pointer[Limits]

	// folder is nil while it cannot be opened. tried is closed after the first attempt at that.
	folder atomic.Pointer[folder]
	tried  chan struct{}
	// indexed is closed when all files have been read, or the folder could not be opened.
	indexed  chan struct{}
	reopened atomic.Bool
	// stepBegan is nil between steps, so that a pause of the process then is not held against the disk.
	stepBegan atomic.Pointer[time.Time]
	bytes     atomic.Int64
	damaged   atomic.Uint64

	// The rest belongs to run.
	maintained, slowTasksDone time.Time
	checkedFloor              uint64
	// deletedUntil carries [folder.deletedUntil] over to the folder that is opened next.
	deletedUntil millis
}

// run writes until ctx is done, and then what is left in the queue.
func (w *writer) run(ctx context.Context) {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		hasMore, err := w.step()
		switch {
		case err != nil:
			backoff.Sleep(ctx, tickInterval)
		case !hasMore:
			select {
			case <-ctx.Done():
			case <-ticker.C:
			case <-w.queue.wake:
			}
		}
	}
	w.finish()
}

func (w *writer) finish() {
	f := w.folder.Load()
	var err error
	for f != nil && err == nil && w.queue.status().waiting > 0 {
		err = w.write(f)
	}
	if f != nil {
		err = errors.Join(err, f.saveProgress(), f.sync())
		f.close()
	}
	waiting := w.queue.status().waiting
	if err != nil || waiting > 0 {
		w.log.Error("records are lost, since they could not be written before the stop", "records", waiting, "why", err)
	}
}

// step does what is due, and reports whether more is.
func (w *writer) step() (hasMore bool, err error) {
	w.stepBegan.Store(new(time.Now()))
	defer w.stepBegan.Store(nil)
	f, err := w.openIfNeeded()
	if err == nil {
		err = errors.Join(w.write(f), w.maintain(f))
	}
	w.queue.setProblem(err)
	closeOnce(w.tried)
	if f == nil || len(f.unread) == 0 {
		closeOnce(w.indexed)
		return w.queue.status().waiting > 0, err
	}

	w.readOlder(f)
	return true, nil
}

// readOlder adds one more file to the index. A file that cannot be read counts as damaged, and the rest go on.
func (w *writer) readOlder(f *folder) {
	older := f.unread[0]
	f.unread = f.unread[1:]
	if err := f.readClosed(older); err != nil {
		w.log.Error("a file of records cannot be read", "why", err)
		older.damaged++
	}
	w.countDamage(older)
}

// closeOnce is for a channel that only one goroutine closes.
func closeOnce(c chan struct{}) {
	if !isClosed(c) {
		close(c)
	}
}

func (w *writer) openIfNeeded() (*folder, error) {
	f := w.folder.Load()
	if f != nil && !f.open.isReplaced() {
		return f, nil
	}
	if f != nil {
		w.log.Warn("the file of open records has been removed or replaced, so the folder is read again", "dir", w.dir)
		w.folder.Store(nil)
		w.deletedUntil = min(f.deletedUntil(), w.clock.now())
		f.close()
	}

	f, err := openFolder(w.dir)
	if err != nil {
		return nil, err
	}
	f.progress.Trimmed = max(f.progress.Trimmed, w.deletedUntil)
	for _, read := range f.files() {
		w.countDamage(read)
	}
	for len(f.unread) > 0 && isClosed(w.indexed) {
		w.readOlder(f)
	}
	f.advanceAgeClock(w.clock.now(), 0, w.clock.isTrusted())
	w.maintained = time.Now()
	w.reopened.Store(isClosed(w.tried))
	w.folder.Store(f)
	return f, nil
}

func isClosed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (w *writer) countDamage(f *file) {
	if f.damaged > 0 {
		w.damaged.Add(uint64(f.damaged))
		w.log.Warn("damaged records are skipped", "file", f.handle.Name(), "records", f.damaged)
	}
}

// write moves some lines from the queue to the folder.
func (w *writer) write(f *folder) error {
	disk := w.diskSpace(w.dir)
	if err := checkRoom(w.dir, disk); err != nil {
		return err
	}
	limits := w.limits.Load().within(disk)
	lines := w.queue.peek(min(maxWriteBytes, int(limits.fileBytes())))
	if err := f.append(lines, limits); err != nil {
		return err
	}
	if err := f.copyJournalProgress(lines); err != nil {
		return err
	}
	if slices.ContainsFunc(lines, func(l line) bool { return l.kind() == api.RecordOperator }) {
		if err := f.sync(); err != nil {
			return err
		}
	}
	w.queue.done(lines)
	return nil
}

// copyJournalProgress saves how far the journal has been read. That comes through the queue, behind what was read.
func (f *folder) copyJournalProgress(lines []line) error {
	i := slices.IndexFunc(lines, func(l line) bool { return l.kind() == kindProgress })
	if i < 0 {
		return nil
	}
	e, err := decodeLine(lines[i].data)
	if err != nil {
		return err
	}
	f.mu.Lock()
	f.progress.Journal = e.Progress.Journal
	f.progress.JournalRead = e.Progress.JournalRead
	f.mu.Unlock()
	return f.saveProgress()
}

// maintain keeps the folder within its limits, and syncs it about once a second.
func (w *writer) maintain(f *folder) error {
	disk := w.diskSpace(w.dir)
	limits := w.limits.Load().within(disk)
	elapsed := time.Since(w.maintained).Truncate(time.Millisecond)
	if elapsed < tickInterval/2 && f.size() <= limits.MaxBytes {
		return nil
	}
	w.maintained = w.maintained.Add(elapsed)
	now := w.clock.now()
	f.advanceAgeClock(now, millis(elapsed.Milliseconds()), w.clock.isTrusted())

	errs := []error{f.sync()}
	hasRoom := checkRoom(w.dir, disk) == nil
	if hasRoom && f.openFileIsBloated(limits) {
		errs = append(errs, f.rewriteOpenFile())
	}
	if len(f.unread) == 0 {
		errs = append(errs, f.trim(now, limits))
	}
	if hasRoom && len(f.unread) == 0 {
		errs = append(errs, w.doSlowTasks(f, now))
	}
	w.bytes.Store(f.size())
	return errors.Join(errs...)
}

func (w *writer) doSlowTasks(f *folder, now millis) error {
	floorHasRisen := f.term != nil && f.term.Floor != w.checkedFloor
	if !floorHasRisen && time.Since(w.slowTasksDone) < slowTasksInterval {
		return nil
	}
	w.slowTasksDone = time.Now()
	if f.term != nil {
		w.checkedFloor = f.term.Floor
	}
	for _, l := range f.abandonedEntries(now) {
		w.queue.add(l)
	}
	return f.saveProgress()
}

// problem says why records are not being written, or returns nil.
func (w *writer) problem() error {
	began := w.stepBegan.Load()
	if began != nil && time.Since(*began) > stallTimeout {
		return fmt.Errorf("the disk of %s has not answered for %s", w.dir, stallTimeout)
	}
	return w.queue.status().problem
}

// awaitFolder returns the folder once a channel is closed.
func (w *writer) awaitFolder(ctx context.Context, ready <-chan struct{}) (*folder, error) {
	select {
	case <-ready:
	case <-ctx.Done():
		return nil, errors.New("the records are still being read from the disk; try again in a moment")
	}
	f := w.folder.Load()
	if f != nil {
		return f, nil
	}
	problem := w.problem()
	if problem == nil {
		return nil, errFolderClosed
	}
	return nil, fmt.Errorf("the records cannot be read: %w", problem)
}

// openEntries returns the records that will be open once some lines have been written.
func (w *writer) openEntries(ctx context.Context, queued []line) []*entry {
	f, err := w.awaitFolder(ctx, w.tried)
	if err != nil {
		return decodeOpen(queued)
	}
	var items []item
	var news []line
	release, err := f.view(func() {
		items = f.openItems()
		news = slices.DeleteFunc(slices.Clone(queued), func(l line) bool { return !f.index.isNews(&l.item) })
	})
	if err != nil {
		return decodeOpen(queued)
	}
	defer release()

	isReplaced := map[ID]bool{}
	for _, l := range news {
		isReplaced[l.id] = true
	}
	open := decodeOpen(news)
	for _, i := range items {
		e, err := i.read()
		if err == nil && !isReplaced[i.id] {
			open = append(open, e)
		}
	}
	return open
}
