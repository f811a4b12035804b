package msfc

import (
	"fmt"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/monitor"
	"github.com/msf-gateway/msf/msfc/internal/record"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/tmgimap"
)

// defaultOverlap outlasts the 3 s for which a router asks for a host before it says that there is none. With less,
// a move would end on a leg whose far end is dead.
const defaultOverlap = 4 * time.Second

// Config is a checked configuration file.
type Config struct {
	stateDir string
	// etcd has no endpoints if the state is a file.
	etcd      store.Etcd
	admin     daemon.AdminSettings
	listen    []diameter.Endpoint
	mb2       mb2server.Options
	rules     bearer.Settings
	userPlane userplane.Options
	receivers alarm.Settings
	monitor   monitor.Settings
	// types holds the configuration of each type of target, in the order of [targetTypes].
	types  []target.Config
	source *config.Source
	// typeLines holds the line of each target's type.
	typeLines map[string]int
	// hasAreas says that there is an area table, though it may have mistakes.
	hasAreas bool

	recordsDir   string
	recordLimits record.Limits
}

// LoadConfig reads a file. Its error lists every mistake, each with its line.
func LoadConfig(path string) (*Config, error) {
	c := &Config{}
	if err := config.Load(path, c.read); err != nil {
		return nil, err
	}
	return c, nil
}

// read reads a whole file. The order matters, since each part checks its keys against those before it.
func (c *Config) read(top *config.Section) {
	c.rules.Local.PLMN = config.Value(top.Need("plmn"), tmgimap.ParsePLMN, tmgimap.PLMN{})
	c.readState(top.Get("state").Section())
	c.readRecords(top.Get("records").Section())
	c.admin = daemon.ReadAdmin(top.Get("admin").Section(), "127.0.0.1:9868")
	networks := c.readAreas(top.Get("areas"), top.Get("areas_file"))
	c.readDiameter(top.Get("diameter").Section())
	c.readUserPlane(top)
	c.readTargets(top)
	networks.checkServed(top.Get("targets"), c.rules.Targets)
	c.rules.Overlap = config.Value(top.Get("overlap"), durationOrOff(100*time.Millisecond, time.Minute), defaultOverlap)
	c.readTMGI(top.Get("tmgi").Section())
	c.readFEC(top.Get("fec").Section())
	alarms := top.Get("alarms").Section()
	c.receivers = alarm.ReadSettings(alarms)
	c.readMonitor(alarms)
	c.checkListeners(top)

	c.source = top.Source()
	c.completeMonitor()
	if top.IsValid() {
		c.addWarnings(top)
	}
}

// durationOrOff parses a duration within some limits, or "off" as 0.
func durationOrOff(shortest, longest time.Duration) func(string) (time.Duration, error) {
	return config.OrOff(config.Duration(shortest, longest))
}

func (c *Config) readFEC(s *config.Section) {
	c.rules.RepairPercent = config.Value(s.Get("repair_percent"), parseRepairPercent, 40)
	order := config.Value(s.Get("oti_order"), config.OneOf("symbol_first", "block_first"), "")
	c.mb2.SDP.BlockFirst = order == "block_first"
}

func parseRepairPercent(text string) (uint8, error) {
	number := strings.TrimSpace(strings.TrimSuffix(text, "%"))
	return config.Number[uint8](1, processing.MaxRepairPercent)(number)
}

func (c *Config) readTMGI(s *config.Section) {
	c.rules.Source = config.Value(s.Get("source"), c.parseSource, "")
	local := &c.rules.Local
	local.Lifetime = config.Value(s.Get("lifetime"), config.Duration(time.Second, model.MaxLifetime), time.Hour)
	allServiceIDs := [2]uint32{tmgimap.MinServiceID, tmgimap.MaxServiceID}
	local.ServiceIDs = config.Value(s.Get("service_ids"), config.Range(parseServiceID), allServiceIDs)
}

func parseServiceID(text string) (uint32, error) {
	id, err := config.Hex(6)(text)
	if err == nil && id < tmgimap.MinServiceID {
		err = fmt.Errorf("%06X maps to a reserved multicast group; start at %06X", id, tmgimap.MinServiceID)
	}
	return uint32(id), err
}

const localSource = "local"

// parseSource returns the name of a target, or "" for local TMGIs.
func (c *Config) parseSource(text string) (string, error) {
	names := []string{localSource}
	for _, t := range c.rules.Targets {
		if !t.IssuesTMGIs {
			continue
		}
		if t.Name == text {
			return text, t.CannotIssue
		}
		names = append(names, t.Name)
	}
	if strings.EqualFold(text, localSource) {
		return "", nil
	}
	return "", fmt.Errorf("%q is not one of: %s; a source is local, or the name of an mb-smf or nef target",
		text, strings.Join(names, ", "))
}
