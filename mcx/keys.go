package mcx

import (
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/mikey"
)

const (
	maxKeyFiles = 64
	// keyNotice is how long before the key sets run out there is a warning.
	keyNotice = 24 * time.Hour
)

// keyMaterial is what a KMS has issued. It is zero if the file has no keys section.
type keyMaterial struct {
	identity  *mikey.Identity
	documents [][]byte
}

func readKeyMaterial(s *config.Section, owner string) (m keyMaterial) {
	files := s.Need("files")
	items := files.List(maxKeyFiles)
	for _, item := range items {
		if document, ok := item.Secret(); ok {
			m.documents = append(m.documents, document)
		}
	}
	if !files.IsSet() || len(m.documents) < len(items) || owner == "" {
		return m
	}
	var err error
	if m.identity, err = mikey.NewIdentity(owner, m.documents...); err != nil {
		files.Fail(err.Error())
		return m
	}
	// Unicast needs no key, so this is no reason not to start.
	now := time.Now()
	if !m.identity.Expiry(now).After(now) {
		files.Warn("no key set is for the present time, so no bearer can be used; fetch one from the KMS, or check the clock")
	} else if end := m.identity.Expiry(now); end.Sub(now) < keyNotice {
		files.Warn(fmt.Sprintf("the key sets run out at %s; fetch the next from the KMS", end.UTC().Format(time.RFC3339)))
	}
	return m
}

func (c *Config) readServerKeys(s *config.Section, groups config.Unique[string]) {
	if s.IsSet() {
		c.keys = readKeyMaterial(s, c.server.Identity)
		c.server.keys = server.Keys{
			Identity: c.keys.identity, Lifetime: config.Value(s.Get("lifetime"), config.Duration(time.Minute, 365*24*time.Hour), 24*time.Hour),
			DefaultMuSiK: config.Value(s.Get("default_musik"), config.Bool, false), MuSiKGroups: config.Values(s.Get("musik_groups"), maxGroups, oneNamed("groups", groups)),
		}
	}
}

func (c *Config) readClientKeys(s *config.Section) {
	if s.IsSet() {
		c.keys = readKeyMaterial(s, c.client.ID)
		c.client.Keys = client.Keys{Identity: c.keys.identity, Server: config.Value(s.Need("server"), uri.Parse, ""), Required: config.Value(s.Get("required"), config.Bool, true)}
	}
}

// renew takes up the key sets of a reload. The identity stays, since it remembers which packets it has seen.
func (m keyMaterial) renew(next keyMaterial, log *slog.Logger) {
	if m.identity != nil {
		if err := m.identity.Update(next.documents...); err != nil {
			log.Error("the key files were not taken up", "why", err)
		}
	}
}

func (m keyMaterial) expiry() prometheus.Collector {
	options := prometheus.GaugeOpts{Name: "msfmcx_key_sets_expiry_timestamp_seconds", Help: "When the key sets from the KMS run out."}
	return prometheus.NewGaugeFunc(options, func() float64 { return float64(m.identity.Expiry(time.Now()).Unix()) })
}

// serveKeys turns protection on if it is configured. It returns the metrics, and what applies a reload.
func (c *Config) serveKeys(admin *daemon.Admin, core *server.Server, log *slog.Logger) ([]prometheus.Collector, func(next *Config)) {
	if c.keys.identity == nil {
		return nil, func(*Config) {}
	}
	core.SetKeys(c.server.keys)
	admin.Handle("GET /api/v1/keys", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, core.KeyState()) })
	admin.Handle("POST /api/v1/rekey", daemon.Administrator, func(w http.ResponseWriter, _ *http.Request) {
		core.Rekey()
		writeJSON(w, http.StatusAccepted, core.KeyState())
	})
	return []prometheus.Collector{c.keys.expiry()}, func(next *Config) {
		c.keys.renew(next.keys, log)
		keys := next.server.keys
		keys.Identity = c.keys.identity
		core.SetKeys(keys)
	}
}

// showKeys returns the metrics of a client's keys.
func (c *Config) showKeys(admin *daemon.Admin, core *client.Client) []prometheus.Collector {
	if c.keys.identity == nil {
		return nil
	}
	admin.Handle("GET /api/v1/keys", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, core.KeyState()) })
	return []prometheus.Collector{
		c.keys.expiry(),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "msfmcx_refused_keys_total", Help: "Messages that were answered with 488."},
			func() float64 { return float64(core.KeyState().Refused) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "msfmcx_dropped_control_packets_total", Help: "Subchannel control that was forged, replayed or under an unknown key."},
			func() float64 { return float64(core.KeyState().Dropped) }),
	}
}
