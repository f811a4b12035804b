package msfc

import (
	"fmt"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/tmgimap"
)

// Config is a checked configuration file. docs/configuration.md lists its keys.
type Config struct {
	stateDir string
	// etcd has no endpoints if the state is a file.
	etcd      store.Etcd
	admin     daemon.AdminSettings
	listen    []diameter.Endpoint
	mb2       mb2server.Options
	rules     bearer.Settings
	userPlane userplane.Options
	// types is in the order of [targetTypes].
	types  []target.Config
	source *config.Source
	// typeLines holds the line of each target's type.
	typeLines map[string]int
	// hasAreas says that there is a table, though it may have mistakes.
	hasAreas bool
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
	c.rules.Local.PLMN = config.Value(top.Need("plmn"), tmgimap.ParsePLMN, tmgimap.PLMN{})
	c.readState(top.Get("state").Section())
	c.admin = daemon.ReadAdmin(top.Get("admin").Section(), "127.0.0.1:9868")
	choices := c.readAreas(top.Get("areas"), top.Get("areas_file"))
	c.readDiameter(top.Get("diameter").Section())
	c.readUserPlane(top)
	c.readTargets(top)
	choices.check(top.Get("targets"), c.rules.Targets)
	c.rules.Overlap = config.Value(top.Get("overlap"), config.OrOff(config.Duration(100*time.Millisecond, time.Minute)), 2*time.Second)
	c.readTMGI(top.Get("tmgi").Section())
	c.readFEC(top.Get("fec").Section())
	c.doubt(top)
}

func (c *Config) readFEC(s *config.Section) {
	c.rules.RepairPercent = config.Value(s.Get("repair_percent"), func(text string) (uint8, error) {
		return config.Number[uint8](1, processing.MaxRepairPercent)(strings.TrimSpace(strings.TrimSuffix(text, "%")))
	}, 40)
	c.mb2.SDP.BlockFirst = config.Value(s.Get("oti_order"), config.OneOf("symbol_first", "block_first"), "") == "block_first"
}

func (c *Config) readTMGI(s *config.Section) {
	c.rules.Source = config.Value(s.Get("source"), c.parseSource, "")
	c.rules.Local.Lifetime = config.Value(s.Get("lifetime"), config.Duration(time.Second, model.MaxLifetime), time.Hour)
	all := [2]uint32{tmgimap.MinServiceID, tmgimap.MaxServiceID}
	c.rules.Local.ServiceIDs = config.Value(s.Get("service_ids"), config.Range(func(text string) (uint32, error) {
		id, err := config.Hex(6)(text)
		if err == nil && id < tmgimap.MinServiceID {
			err = fmt.Errorf("%06X maps to a reserved multicast group; start at %06X", id, tmgimap.MinServiceID)
		}
		return uint32(id), err
	}), all)
}

const localSource = "local"

// parseSource returns the name of a target, or "" for local TMGIs.
func (c *Config) parseSource(text string) (string, error) {
	names := []string{localSource}
	for _, t := range c.rules.Targets {
		if t.Issues && t.Name == text {
			return text, t.CannotIssue
		}
		if t.Issues {
			names = append(names, t.Name)
		}
	}
	if strings.EqualFold(text, localSource) {
		return "", nil
	}
	return "", fmt.Errorf("%q is not one of: %s; a source is local, or the name of an mb-smf or nef target", text, strings.Join(names, ", "))
}
