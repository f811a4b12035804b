package coordination

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

// A renewal is a long poll. It extends the lease, and its answer carries the reservation's present
// state and the reports of the requester's users. This file has both of its sides.

// maxRenewalWait is how long a renewal waits for a change. Its answer is also the sign of life
// without which a requester turns to unicast.
const maxRenewalWait = time.Second

// renew extends a lease. It answers when something has changed since the cursor, or after a while.
func (c *Controller) renew(ctx context.Context, r peerRequest, seen cursor) (renewalResponse, error) {
	c.lockForPeer(r.peer)
	defer c.mu.Unlock()
	l, absent := c.find(r)
	if l == nil {
		return renewalResponse{}, absent
	}
	l.expires = time.Now().Add(c.options.Lease)
	if seen.Epoch == c.epoch {
		l.acknowledge(seen.Revision)
	}

	upToDate := seen.Epoch == c.epoch && seen.Revision == l.revision
	if upToDate {
		changed := l.changed
		c.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(min(maxRenewalWait, c.options.Lease/3)):
		case <-ctx.Done():
		}
		c.lockForPeer(r.peer)
		l, absent = c.find(r)
		if l == nil {
			return renewalResponse{}, absent
		}
	}

	reports, revision := l.unread(l.revision)
	described, err := c.describe(l)
	return renewalResponse{
		cursor:      cursor{Epoch: c.epoch, Revision: revision},
		Reservation: described,
		Reports:     reports,
	}, err
}

// renew makes one renewal, and applies its answer. It returns early if a call wants room.
func (l *loan) renew(ctx context.Context) error {
	response, interrupted, err := l.poll(ctx)
	if interrupted {
		return nil
	}
	if err != nil {
		return err
	}

	// A controller that has restarted has forgotten our users, so they need new announcements.
	restarted := l.cursor.Epoch != "" && l.cursor.Epoch != response.Epoch
	if restarted && l.controller.Announces {
		l.planner.options.Host.EndLoan(l.name)
		l.published = Loan{}
	}
	if err := l.applyGrant(response.Reservation, l.sais); err != nil {
		return err
	}

	l.cursor = response.cursor
	for _, report := range response.Reports {
		l.forwardReport(report)
	}
	return nil
}

// poll sends a renewal and waits for its answer, unless the loan is woken first.
func (l *loan) poll(ctx context.Context) (response renewalResponse, interrupted bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	var woken bool
	var watcher sync.WaitGroup
	watcher.Go(func() {
		select {
		case <-l.wake:
			woken = true
			cancel()
		case <-ctx.Done():
		}
	})

	url := l.url + "/renewal"
	response, err = call[renewalResponse](ctx, l.planner.transport, requestTimeout, http.MethodPost, url, l.cursor)
	cancel()
	watcher.Wait()
	return response, woken && errors.Is(err, context.Canceled), err
}

// forwardReport gives the host a user's report, if the controller has a reason to pass it on.
func (l *loan) forwardReport(report sipMessage) {
	options := &l.planner.options
	content, err := body.Parse(report.ContentType, report.Body, options.Home)
	if err != nil || !l.controller.Announces || !slices.Contains(reportedTMGIs(content), l.granted.TMGI) {
		options.Log.Warn("a controller has passed on a message that is not a report about its bearer",
			"controller", l.controller.Name, "why", err)
		return
	}
	options.Host.Report(sipnode.Incoming{Identities: []string{report.Public}, MCPTT: true, Body: content})
}
