package msfc

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxLifetime is the longest that MB2 can express.
const maxLifetime = 19 * 24 * time.Hour

// Config is a checked configuration file. docs/configuration.md lists its keys.
type Config struct {
	stateDir  string
	admin     netip.AddrPort
	listen    []diameter.Endpoint
	mb2       mb2server.Options
	rules     bearer.Options
	userPlane userplane.Options
}

// LoadConfig reads a file. Its error lists every mistake, each with its line.
func LoadConfig(path string) (*Config, error) {
	c := &Config{}
	if err := config.Load(path, c.read); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) read(top *config.Section) {
	c.rules.PLMN = config.Value(top.Need("plmn"), tmgimap.ParsePLMN, tmgimap.PLMN{})
	c.stateDir = top.Get("state").Section().Get("dir").Path("/var/lib/msfc")
	c.admin = config.Value(top.Get("admin").Section().Get("listen"), config.ListenAddr, netip.MustParseAddrPort("127.0.0.1:9868"))
	c.readAreas(top.Get("areas"))
	c.readDiameter(top.Get("diameter").Section())
	c.readUserPlane(top)
	c.readTargets(top.Get("targets"))
	c.readTMGI(top.Get("tmgi").Section())
}

func (c *Config) readTMGI(s *config.Section) {
	config.Value(s.Get("source"), config.OneOf("local"), "local")
	c.rules.Lifetime = config.Value(s.Get("lifetime"), config.Duration(time.Second, maxLifetime), time.Hour)
	all := [2]uint32{tmgimap.MinServiceID, tmgimap.MaxServiceID}
	c.rules.ServiceIDs = config.Value(s.Get("service_ids"), config.Range(func(text string) (uint32, error) {
		id, err := parseHex(text, 6)
		if err == nil && id < tmgimap.MinServiceID {
			err = fmt.Errorf("%06X maps to a reserved multicast group; start at %06X", id, tmgimap.MinServiceID)
		}
		return uint32(id), err
	}), all)
}
