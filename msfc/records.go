package msfc

import (
	"context"
	"fmt"
	"iter"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/record"
)

// The defaults and the bounds of the keys under records.
const (
	defaultRecordsKeep = 90 * 24 * time.Hour
	maxRecordsKeep     = 3660 * 24 * time.Hour
	defaultRecordsSize = 512 << 20
	minRecordsSize     = 1_000_000
	maxRecordsSize     = 8 << 30
)

func (c *Config) readRecords(s *config.Section) {
	c.recordsDir = s.Get("dir").Path(filepath.Join(c.stateDir, "records"))
	c.recordLimits.Keep = config.Value(s.Get("keep"), config.Duration(time.Second, maxRecordsKeep), defaultRecordsKeep)
	c.recordLimits.MaxBytes = config.Value(s.Get("max_size"), parseRecordsSize, defaultRecordsSize)
}

var sizeWithUnit = regexp.MustCompile(`^([0-9]{1,10}(?:\.[0-9]{1,3})?) *(?:([kmg])(i?))?b?$`)

// parseRecordsSize reads bytes, such as 512 MiB or 1.5GB.
func parseRecordsSize(text string) (int64, error) {
	parts := sizeWithUnit.FindStringSubmatch(strings.ToLower(text))
	if parts == nil {
		return 0, fmt.Errorf("%q is not a size, such as 512 MiB or 2 GB", text)
	}
	factors := map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}
	size, _ := strconv.ParseFloat(parts[1], 64) // The pattern has checked it.
	size *= factors[parts[2]+parts[3]]
	if size < minRecordsSize || size > maxRecordsSize {
		return 0, fmt.Errorf("%s is not from 1 MB to 8 GiB", text)
	}
	return int64(size), nil
}

func (g *gateway) newRecorder(c *Config) *record.Recorder {
	return record.New(record.Options{
		Dir:     c.recordsDir,
		Limits:  c.recordLimits,
		Member:  c.mb2.Host,
		LastRan: g.lastLed,
		Alarms:  g.alarms,
		Log:     g.log,
	})
}

func (g *gateway) startRecords() (stop func()) {
	if g.cluster == nil {
		return g.records.Start(nil)
	}
	return g.records.Start(g.cluster.RecordJournal())
}

// recordHangup records a reload that SIGHUP has asked for. A signal does not say who has sent it.
func (g *gateway) recordHangup(ctx context.Context, report daemon.Report) {
	act := record.Act{Action: "reload", User: "SIGHUP", Result: "done"}
	if len(report.Mistakes) > 0 {
		act.Result = "failed: the file has mistakes"
	}
	g.records.RecordAct(ctx, act)
}

// liveBearers yields the bearers that their owners know of.
func (l *leadership) liveBearers() iter.Seq[model.Bearer] {
	return func(yield func(model.Bearer) bool) {
		for snapshot := range l.rules.Snapshots() {
			for _, b := range snapshot.Bearers {
				if b.State != model.Ending && !yield(b) {
					return
				}
			}
		}
	}
}
