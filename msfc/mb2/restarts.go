package mb2

import (
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
)

// These bound the memory of a [RestartDetector]. Hosts beyond them are not watched.
const (
	maxWatchedHosts = 256
	maxHostLength   = 255
)

// RestartDetector notices that a BM-SC has restarted, and so has lost the AS's TMGIs and bearers (TS 29.468
// clause 5.6.5). Give the same one to each [Client] in turn, since a restart often ends the connection.
//
// It reads the Restart-Counter of every message, and the Origin-State-Id if there is no agent in between.
type RestartDetector struct {
	// Restarted is called once for each restart, before the Dial or Do that has learned of it returns, and
	// before Notify gets a notification that shows it. It must neither block nor use the client.
	Restarted func()

	mu    sync.Mutex
	hosts map[string]watchedHost
}

type watchedHost struct {
	history diameter.RestartHistory
	// isBMSC is set once the host has sent a message of MB2-C. Until then it may be an agent.
	isBMSC bool
}

// noteNeighbour takes in what the other end of a connection has said in the base protocol.
func (d *RestartDetector) noteNeighbour(conn *diameter.Conn) {
	d.note(conn.Peer.Host, conn.PeerRestartInfo(), false)
}

// noteMessage takes in an answer or a notification.
func (d *RestartDetector) noteMessage(conn *diameter.Conn, m *diameter.Message) {
	host := m.OriginHost()
	reported := m.RestartInfo()
	if diameter.Fold(host) != diameter.Fold(conn.Peer.Host) {
		reported.StateID = 0
	}
	// An agent refuses in its own name, and without a counter.
	_, err := m.Result()
	d.note(host, reported, err == nil || reported.HasCounter)
}

func (d *RestartDetector) note(host string, reported diameter.RestartInfo, isBMSC bool) {
	if d == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	host = diameter.Fold(host)
	watched, isWatched := d.hosts[host]
	if len(host) > maxHostLength || (!isWatched && len(d.hosts) == maxWatchedHosts) {
		return
	}
	if d.hosts == nil {
		d.hosts = map[string]watchedHost{}
	}

	// An AS holds nothing at a host that it has never heard from.
	wasBMSC := watched.isBMSC
	restarted := watched.history.Note(reported)
	watched.isBMSC = wasBMSC || isBMSC
	d.hosts[host] = watched
	if restarted && wasBMSC && d.Restarted != nil {
		d.Restarted()
	}
}
