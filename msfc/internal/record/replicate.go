package record

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

const (
	// journalInterval is how often a member reads the journal, or tries it again.
	journalInterval = 500 * time.Millisecond
	// publishPause keeps a busy gateway to a few writes a second, beside those of the state.
	publishPause = 50 * time.Millisecond
	// maxBatchBytes is the size of the lines of one batch, before they are compressed. The last line may
	// exceed it, but never maxUnpackedBytes.
	maxBatchBytes    = 1 << 20
	maxUnpackedBytes = 4 << 20
	// lastPublishTimeout is how long a stop waits for etcd.
	lastPublishTimeout = time.Second
)

// Journal carries records between the members of a cluster. See [store.RecordJournal].
type Journal interface {
	Append(ctx context.Context, batch []byte) (store.RecordBatch, error)
	SetHeartbeat(ctx context.Context, heartbeat []byte) error
	Read(ctx context.Context, offset uint64) (store.RecordPage, error)
}

// replicator puts this member's lines into the journal, and gives those of the others to the writer.
type replicator struct {
	journal  Journal
	queue    *queue
	recorder *Recorder
	// catchUps takes channels that are closed when the journal has been read to its end.
	catchUps chan chan struct{}

	// The rest belongs to run.
	progress      progress
	lastHeartbeat []byte
	compressor    *gzip.Writer
}

func (p *replicator) run(ctx context.Context) {
	p.loadProgress(ctx)
	ticker := time.NewTicker(journalInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		var err error
		select {
		case <-ctx.Done():
		case <-p.queue.wake:
			err = p.publish(ctx)
		case <-ticker.C:
			err = errors.Join(p.copyNews(ctx), p.publish(ctx))
		case done := <-p.catchUps:
			err = p.copyNews(ctx)
			if err == nil {
				close(done)
			}
		}
		p.queue.setProblem(err)
		pause := publishPause
		if err != nil {
			pause = journalInterval
		}
		backoff.Sleep(ctx, pause)
	}
	p.publishRest(ctx)
}

func (p *replicator) publishRest(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastPublishTimeout)
	defer cancel()
	var err error
	for err == nil && p.queue.status().waiting > 0 {
		err = p.publish(ctx)
	}
}

// loadProgress finds where to go on reading. Without a disk, the journal is read from its start.
func (p *replicator) loadProgress(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, resumeTimeout/2)
	defer cancel()
	w := p.recorder.writer
	if f, err := w.awaitFolder(ctx, w.tried); err == nil {
		f.mu.RLock()
		defer f.mu.RUnlock()
		p.progress = f.progress
	}
}

// awaitCatchUp waits until what the journal holds now has been given to the writer, or ctx is done.
func (p *replicator) awaitCatchUp(ctx context.Context) {
	for ctx.Err() == nil {
		done := make(chan struct{})
		select {
		case p.catchUps <- done:
		case <-ctx.Done():
		}
		select {
		case <-done:
			return
		case <-time.After(journalInterval):
		case <-ctx.Done():
		}
	}
}

// publish passes on one batch. The entry of an open term changes every second, and so has a key of its own.
func (p *replicator) publish(ctx context.Context) error {
	lines := p.queue.peek(maxBatchBytes)
	var batch, heartbeat []byte
	for _, l := range lines {
		if l.kind() == kindTerm && l.open {
			heartbeat = l.data
		} else {
			batch = append(batch, l.data...)
		}
	}

	if batch != nil {
		appended, err := p.journal.Append(ctx, p.compress(batch))
		if err != nil {
			return err
		}
		if appended.Offset == p.progress.Journal {
			p.advance(appended.Next)
		}
	}
	if heartbeat != nil {
		if err := p.journal.SetHeartbeat(ctx, heartbeat); err != nil {
			return err
		}
		p.lastHeartbeat = heartbeat
	}
	p.queue.done(lines)
	if p.queue.status().waiting > 0 {
		p.queue.wake.Notify()
	}
	return nil
}

func (p *replicator) compress(lines []byte) []byte {
	var compressed bytes.Buffer
	if p.compressor == nil {
		p.compressor = gzip.NewWriter(&compressed)
	}
	p.compressor.Reset(&compressed)
	// Writing to memory cannot fail.
	_, _ = p.compressor.Write(lines)
	_ = p.compressor.Close()
	return compressed.Bytes()
}

// decompress returns as much as can be read, since each line has its own checksum.
func decompress(batch []byte) ([]byte, error) {
	reader, err := gzip.NewReader(bytes.NewReader(batch))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(reader, maxUnpackedBytes))
}

// copyNews reads the journal to its end. The heartbeat comes last, since it vouches for what was before it.
func (p *replicator) copyNews(ctx context.Context) error {
	for {
		page, err := p.journal.Read(ctx, p.progress.Journal)
		if err != nil {
			return err
		}
		for _, batch := range page.Batches {
			p.copyBatch(ctx, batch)
		}
		if page.More {
			continue
		}
		if page.End != p.progress.Journal {
			p.recordMissed(p.recorder.clock.now())
			p.advance(page.End)
		}
		if !bytes.Equal(page.Heartbeat, p.lastHeartbeat) {
			p.lastHeartbeat = page.Heartbeat
			p.copyLines(page.Heartbeat)
		}
		p.progress.JournalRead = p.recorder.clock.now()
		return nil
	}
}

func (p *replicator) copyBatch(ctx context.Context, batch store.RecordBatch) {
	disk := p.recorder.writer.queue
	if disk.status().bytes > disk.limit/2 {
		// A long journal is read faster than it is written to the disk.
		waiting, cancel := context.WithTimeout(ctx, tickInterval)
		disk.await(waiting)
		cancel()
	}

	lines, err := decompress(batch.Data)
	if err != nil {
		p.recorder.writer.damaged.Add(1)
		p.recorder.log.Warn("a batch of records in etcd is damaged", "offset", batch.Offset, "why", err)
	}
	saved := p.copyLines(lines)
	if batch.Offset != p.progress.Journal || err != nil {
		p.recordMissed(saved)
	}
	p.progress.JournalRead = saved
	p.advance(batch.Next)
}

// copyLines returns when the last of the lines was saved.
func (p *replicator) copyLines(lines []byte) (saved millis) {
	saved = p.recorder.clock.now()
	for _, data := range splitLines(lines) {
		e, err := decodeLine(data)
		if err != nil || e.Kind == kindProgress {
			p.recorder.writer.damaged.Add(1)
			continue
		}
		saved = e.Saved
		if e.Alarm != nil && e.Open && e.Member != p.recorder.member {
			p.recorder.adoptLate(*e.Alarm)
		}
		p.recorder.writer.queue.add(line{item: itemOf(e), data: bytes.Clone(data)})
	}
	return saved
}

// recordMissed records in this member's folder that the journal no longer has all that came before a time.
func (p *replicator) recordMissed(until millis) {
	r := p.recorder
	since := max(p.progress.JournalRead, until-r.writer.limits.Load().keep())
	const text = "this msfc lacks records of the others, which etcd no longer had when it came to copy them"
	r.log.Warn(text, "since", since.time(), "until", until.time())
	r.writer.queue.add(r.encode(entry{ID: r.newID(min(since, until)), Kind: api.RecordGap, End: until, Text: text}))
}

func (p *replicator) advance(offset uint64) {
	p.progress.Journal = offset
	p.recorder.writer.queue.add(p.recorder.encode(entry{Kind: kindProgress, Progress: new(p.progress)}))
}
