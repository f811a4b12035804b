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
	// keyExpiryWarning is how long before the key sets run out there is a warning.
	keyExpiryWarning = 24 * time.Hour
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
	hasOtherMistakes := !files.IsSet() || len(m.documents) < len(items) || owner == ""
	if hasOtherMistakes {
		return m
	}
	identity, err := mikey.NewIdentity(owner, m.documents...)
	if err != nil {
		files.Fail(err.Error())
		return m
	}
	m.identity = identity

	// Unicast needs no key, so an expiry is no reason not to start.
	now := time.Now()
	expiry := identity.Expiry(now)
	if !expiry.After(now) {
		files.Warn("no key set is for the present time, so no bearer can be used; " +
			"fetch one from the KMS, or check the clock")
		return m
	}
	if err := identity.CheckValidity(now); err != nil {
		files.Warn(err.Error() + ", so peers may refuse its keys; fetch another from the KMS, or check the clock")
	}
	if expiry.Sub(now) < keyExpiryWarning {
		when := expiry.UTC().Format(time.RFC3339)
		files.Warn(fmt.Sprintf("the key sets run out at %s; fetch the next from the KMS", when))
	}
	return m
}

func (c *Config) readServerKeys(s *config.Section, groups config.Unique[string]) {
	if !s.IsSet() {
		return
	}
	c.keys = readKeyMaterial(s, c.server.Identity)
	signatureLength := config.Value(s.Get("signature_length"), config.OneOf("129", "32"), "129")
	c.server.keys = server.Keys{
		Identity:     c.keys.identity,
		Lifetime:     config.Value(s.Get("lifetime"), config.Duration(time.Minute, 365*24*time.Hour), 24*time.Hour),
		DefaultMuSiK: config.Value(s.Get("default_musik"), config.Bool, false),
		MuSiKGroups:  config.Values(s.Get("musik_groups"), maxGroups, oneNamed("groups", groups)),

		SignatureLength32: signatureLength == "32",
	}
}

func (c *Config) readClientKeys(s *config.Section) {
	if !s.IsSet() {
		return
	}
	c.keys = readKeyMaterial(s, c.client.ID)
	c.client.Keys = client.Keys{
		Identity: c.keys.identity,
		Server:   config.Value(s.Need("server"), uri.Parse, ""),
		Required: config.Value(s.Get("required"), config.Bool, true),
	}
}

// renew loads the key sets of a reload. The identity stays, since it remembers which packets it has seen.
func (m keyMaterial) renew(next keyMaterial, log *slog.Logger) {
	if m.identity == nil {
		return
	}
	if err := m.identity.Update(next.documents...); err != nil {
		log.Error("the key files could not be loaded, so the old keys stay in use", "why", err)
	}
}

func (m keyMaterial) expiryMetric() prometheus.Collector {
	options := prometheus.GaugeOpts{
		Name: "msfmcx_key_sets_expiry_timestamp_seconds",
		Help: "When the key sets from the KMS run out.",
	}
	return prometheus.NewGaugeFunc(options, func() float64 { return float64(m.identity.Expiry(time.Now()).Unix()) })
}

// enableServerKeys turns protection on and adds its routes, if it is configured. It returns the metrics.
func (c *Config) enableServerKeys(admin *daemon.Admin, core *server.Server) []prometheus.Collector {
	if c.keys.identity == nil {
		return nil
	}
	core.SetKeys(c.server.keys)
	serveJSON(admin, "GET /api/v1/keys", core.KeyState)
	admin.Handle("POST /api/v1/rekey", daemon.Administrator, func(w http.ResponseWriter, _ *http.Request) {
		core.Rekey()
		writeJSON(w, http.StatusAccepted, core.KeyState())
	})
	return []prometheus.Collector{c.keys.expiryMetric()}
}

// reloadServerKeys applies the keys section of a reload, if the server has started with keys.
func (c *Config) reloadServerKeys(next *Config, core *server.Server, log *slog.Logger) {
	if c.keys.identity == nil {
		return
	}
	c.keys.renew(next.keys, log)
	keys := next.server.keys
	keys.Identity = c.keys.identity
	core.SetKeys(keys)
}

// serveClientKeys adds the route for a client's keys, if it has any. It returns the metrics.
func (c *Config) serveClientKeys(admin *daemon.Admin, core *client.Client) []prometheus.Collector {
	if c.keys.identity == nil {
		return nil
	}
	serveJSON(admin, "GET /api/v1/keys", core.KeyState)

	refused := prometheus.CounterOpts{
		Name: "msfmcx_refused_keys_total",
		Help: "Messages that were answered with 488.",
	}
	dropped := prometheus.CounterOpts{
		Name: "msfmcx_dropped_control_packets_total",
		Help: "Subchannel control that was forged, replayed or under an unknown key.",
	}
	return []prometheus.Collector{
		c.keys.expiryMetric(),
		prometheus.NewCounterFunc(refused, func() float64 { return float64(core.KeyState().Refused) }),
		prometheus.NewCounterFunc(dropped, func() float64 { return float64(core.KeyState().Dropped) }),
	}
}
