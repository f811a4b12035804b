package store

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
)

const (
	// quotaInterval is how often a member is asked for its quota, which changes only when it restarts.
	// lowQuotaInterval replaces it while more than half of the quota is in use.
	quotaInterval    = time.Minute
	lowQuotaInterval = 2 * time.Second
	// maxMetrics is some ten times the size of etcd's page of metrics.
	maxMetrics = 4 << 20
)

// usage is what the members of etcd report about their databases. Each figure is the worst among them.
type usage struct {
	// quota is 0 if no member has told it.
	quota int64
	// size is that of the database file, which is what counts toward the quota. inUse leaves out the
	// pages that can be used again.
	size, inUse int64
	revision    int64
	// alarmed means that etcd takes no writes.
	alarmed bool
	// answered lists the indexes of the members that these figures are from.
	answered []int
}

// knownQuota is a member's quota, and when it was asked for.
type knownQuota struct {
	bytes int64
	asked time.Time
}

func (m *members) maintenance(i int) etcdserverpb.MaintenanceClient {
	return etcdserverpb.NewMaintenanceClient(m.clients[i].ActiveConnection())
}

// usage asks all members at once. It has one caller at a time.
func (m *members) usage(ctx context.Context, timeout time.Duration) usage {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	statuses := make([]*etcdserverpb.StatusResponse, len(m.clients))
	var requests sync.WaitGroup
	for i := range m.clients {
		requests.Go(func() { statuses[i] = m.status(ctx, i) })
	}
	requests.Wait()

	var worst usage
	for i, status := range statuses {
		if status != nil {
			worst.add(i, status)
		}
	}
	return worst
}

func (u *usage) add(member int, status *etcdserverpb.StatusResponse) {
	u.answered = append(u.answered, member)
	u.size = max(u.size, status.DbSize)
	u.inUse = max(u.inUse, status.DbSizeInUse)
	u.revision = max(u.revision, status.Header.GetRevision())

	isLowestQuota := u.quota == 0 || status.DbSizeQuota < u.quota
	if status.DbSizeQuota > 0 && isLowestQuota {
		u.quota = status.DbSizeQuota
	}
	isNoSpace := func(alarm string) bool { return strings.Contains(alarm, "NOSPACE") }
	if slices.ContainsFunc(status.Errors, isNoSpace) {
		u.alarmed = true
	}
}

// status returns nil if a member does not answer. etcd reports its quota in the status only since
// version 3.6, so for an older member that is filled in from its metrics.
func (m *members) status(ctx context.Context, i int) *etcdserverpb.StatusResponse {
	status, err := m.maintenance(i).Status(ctx, &etcdserverpb.StatusRequest{})
	if err != nil || status.DbSizeQuota > 0 {
		return status
	}
	known := &m.quotas[i]
	interval := quotaInterval
	if known.bytes > 0 && status.DbSizeInUse > known.bytes/2 {
		interval = lowQuotaInterval
	}
	if time.Since(known.asked) > interval {
		quota, err := m.scrapeQuota(ctx, m.endpoints[i])
		if err == nil {
			known.bytes = quota
		}
		if ctx.Err() == nil {
			known.asked = time.Now()
		}
	}
	status.DbSizeQuota = known.bytes
	return status
}

// scrapeQuota reads a member's quota from its metrics. It returns 0 if they do not have it.
func (m *members) scrapeQuota(ctx context.Context, endpoint string) (int64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, endpoint+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	transport := &http.Transport{TLSClientConfig: m.tls().Clone(), DisableKeepAlives: true}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	lines := bufio.NewScanner(io.LimitReader(response.Body, maxMetrics))
	for lines.Scan() {
		if text, ok := strings.CutPrefix(lines.Text(), "etcd_server_quota_backend_bytes "); ok {
			quota, err := strconv.ParseFloat(text, 64)
			return max(int64(quota), 0), err
		}
	}
	return 0, lines.Err()
}
