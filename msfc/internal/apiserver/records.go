package apiserver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/record"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxRecordQueries bounds the pages of records that are being read from the disk.
	maxRecordQueries = 2
	// recordsTimeout leaves time to respond before the connection's own timeout.
	recordsTimeout = 25 * time.Second
)

func (s *server) listRecords(r *request) (api.Records, error) {
	query := record.Query{
		Kinds:       queryParam(r, "kind", parseRecordKinds, nil),
		WithoutLive: !queryParam(r, "live_bearers", config.Bool, true),
		Peer:        r.peer(),
		TMGI:        queryParam(r, "tmgi", tmgimap.Parse, tmgimap.TMGI{}),
		Target:      queryParam(r, "target", config.Text, ""),
		SAI:         r.sai(),
		Cause:       strings.ToLower(queryParam(r, "cause", config.Text, "")),
		User:        queryParam(r, "user", config.Text, ""),
		Words:       r.search(),
		After:       queryParam(r, "after", pointerTo(record.ParseID), nil),
		Limit:       r.limit(),
	}
	query.Since, query.Until = r.period()
	return queryRecords(r, s.recordQueries, func(ctx context.Context) (api.Records, error) {
		return s.Records.List(ctx, query)
	})
}

func (s *server) getReport(r *request) (api.Report, error) {
	query := record.ReportQuery{By: api.Groupings()}
	by := queryParam(r, "by", config.OneOf(api.Groupings()...), "")
	if by != "" {
		query.By = []api.Grouping{by}
	}
	query.Since, query.Until = r.period()
	if query.Since.After(time.Now()) {
		r.fail(errors.New("since: is in the future"))
	}
	return queryRecords(r, s.reports, func(ctx context.Context) (api.Report, error) {
		return s.Records.Report(ctx, query)
	})
}

// queryRecords runs a query that reads the disk. It has its own semaphore, so a slow disk delays no other list.
func queryRecords[T any](r *request, slots *fairSemaphore, run func(context.Context) (T, error)) (result T, err error) {
	if err := r.validate(); err != nil {
		return result, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), recordsTimeout)
	defer cancel()
	waitErr := slots.do(ctx, func() { result, err = run(ctx) })
	err = errors.Join(waitErr, err)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("the records could not be read within %s; ask for a shorter period", recordsTimeout)
	}
	return result, err
}

// period reads the parameters since and until. Each is zero if it is not given.
func (r *request) period() (since, until time.Time) {
	since = queryParam(r, "since", parseTime, time.Time{})
	until = queryParam(r, "until", parseTime, time.Time{})
	if !until.IsZero() && !since.Before(until) {
		r.fail(errors.New("until: must be later than since"))
	}
	return since, until
}

func parseTime(text string) (time.Time, error) {
	parsed, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return time.Time{}, fmt.Errorf("%q is not a time such as 2027-01-02T15:04:05Z; write a + as %%2B", text)
	}
	// The zero time stands for none, and JSON has no years beyond these.
	year := parsed.UTC().Year()
	if year < 1000 || year > 9999 {
		return time.Time{}, fmt.Errorf("%q is not in the years 1000 to 9999", text)
	}
	return parsed, nil
}

func parseRecordKinds(text string) (kinds []api.RecordKind, err error) {
	for word := range strings.SplitSeq(text, ",") {
		kind, err := config.OneOf(api.RecordKinds()...)(strings.TrimSpace(word))
		if err != nil {
			return nil, err
		}
		kinds = append(kinds, kind)
	}
	return kinds, nil
}

func (s *server) recordAct(ctx context.Context, r *request, action string, event api.Event, result string) {
	s.Records.RecordAct(ctx, record.Act{
		Action:    action,
		User:      event.User,
		From:      r.RemoteAddr,
		Result:    result,
		Peer:      event.Peer,
		TMGI:      event.TMGI,
		Flow:      event.Flow,
		UserPlane: event.UserPlane,
	})
}
