package record

import (
	"context"
	"errors"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// freshnessTimeout is how long a query waits for the latest records to reach the disk.
	freshnessTimeout = time.Second
	// indexTimeout is how long it waits for the files to be read after a start.
	indexTimeout = 15 * time.Second
)

// Query selects a page of records. A member that is zero selects all.
type Query struct {
	Kinds []api.RecordKind
	// WithoutLive leaves out the bearers that have not ended.
	WithoutLive bool
	// Since and Until select the records that touch this period.
	Since, Until              time.Time
	Peer, Target, Cause, User string
	TMGI                      tmgimap.TMGI
	SAI                       *uint16
	// Words are in lower case. A record must have them all.
	Words []string
	// After is the last record of the previous page.
	After *ID
	Limit int
}

// List returns a page of records, the latest start first.
func (r *Recorder) List(ctx context.Context, query Query) (api.Records, error) {
	f, err := r.freshFolder(ctx)
	if err != nil {
		return api.Records{}, err
	}
	now := r.clock.now()
	page := api.Records{Page: api.Page[api.Record]{Items: []api.Record{}}}
	var items []item
	var term *entry
	release, err := f.view(func() {
		found := newMatcher(&f.index, query, f.expiry(now, *r.writer.limits.Load())).run()
		items = found.items
		page.Total = found.total
		page.TotalIsMinimum = found.totalIsMinimum
		term = f.term
	})
	if err != nil {
		return api.Records{}, err
	}
	defer release()

	if len(items) > query.Limit {
		items = items[:query.Limit]
		page.Next = items[len(items)-1].id.String()
	}
	page.Total = max(page.Total, len(items))
	at := r.present(term, now)
	page.Backlog = at.backlog
	_, err = readEach(ctx, items, func(e *entry) { page.Items = append(page.Items, describe(e, at)) })
	return page, err
}

// freshFolder returns the folder with what has happened up to now, unless the disk is slow.
func (r *Recorder) freshFolder(ctx context.Context) (*folder, error) {
	indexing, cancel := context.WithTimeout(ctx, indexTimeout)
	defer cancel()
	f, err := r.writer.awaitFolder(indexing, r.writer.indexed)
	if err != nil {
		return nil, err
	}
	writing, cancel := context.WithTimeout(ctx, freshnessTimeout)
	defer cancel()
	r.awaitResume(writing)
	r.awaitFlush(writing)
	r.writer.queue.await(writing)
	return f, nil
}

// readEach skips the records that have been damaged since they were indexed, and returns their items.
func readEach(ctx context.Context, items []item, visit func(*entry)) (damaged []item, err error) {
	for _, i := range items {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		e, err := i.read()
		switch {
		case errors.Is(err, errDamaged):
			damaged = append(damaged, i)
		case err != nil:
			return nil, err
		default:
			visit(e)
		}
	}
	return damaged, nil
}
