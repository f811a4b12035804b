package daemon

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

type logLine struct {
	Level, Msg, Message, Peer string
	Count                     int
}

// flood runs write each millisecond for a minute, and returns the log.
func flood(t *testing.T, write func(log *slog.Logger, i int)) (lines []logLine) {
	var out bytes.Buffer
	synctest.Test(t, func(*testing.T) {
		log, flush := newLog(&out, "json", slog.LevelInfo)
		for i := range 60_000 {
			write(log, i)
			if i%100 == 0 {
				time.Sleep(100 * time.Millisecond)
				synctest.Wait()
			}
		}
		flush()
	})
	for text := range bytes.Lines(out.Bytes()) {
		var line logLine
		check.OK(t, json.Unmarshal(text, &line))
		lines = append(lines, line)
	}
	return lines
}

func TestNoFloodGetsPastTheLimit(t *testing.T) {
	// In a minute there are up to seven rounds of summaries.
	const summaries = 7 * (maxSummaryLines + 1)
	for name, c := range map[string]struct {
		write    func(*slog.Logger, int)
		maxLines int
	}{
		"one line": {
			func(log *slog.Logger, i int) { log.Warn("refused", "peer", "as", "n", i) }, peerBurst + 60*peerRate + 7,
		},
		"child logs": {
			func(log *slog.Logger, i int) { log.With("n", i).WithGroup("g").Warn("refused") },
			messageBurst + 60*messageRate + 7,
		},
		"new peers": {
			func(log *slog.Logger, i int) { log.Warn("refused", "peer", fmt.Sprint(i)) },
			messageBurst + 60*messageRate + summaries,
		},
		"new texts": {
			func(log *slog.Logger, i int) { log.Warn(fmt.Sprint("handshake error from port ", i)) },
			levelBurst + 60*levelRate + summaries,
		},
	} {
		lines := flood(t, c.write)
		var total int
		for _, line := range lines {
			total += max(line.Count, 1)
		}
		check.Equal(t, name+": lines written or counted", total, 60_000)
		if len(lines) > c.maxLines {
			t.Errorf("%s: %d lines; want at most %d", name, len(lines), c.maxLines)
		}
	}
}

func TestAFloodHidesNothingElse(t *testing.T) {
	counts := map[logLine]int{}
	lines := flood(t, func(log *slog.Logger, i int) {
		log.Warn("refused", "peer", "noisy")
		log.Warn("unknown peer", "peer", fmt.Sprint(i))
		if i%2000 == 1999 {
			log.Warn("bearer ended", "peer", "quiet")
			log.Error("disk")
		}
		if i%100 == 0 {
			log.WarnContext(Unlimited(t.Context()), "operator")
		}
	})
	for _, line := range lines {
		line.Count = 0
		counts[line]++
	}
	check.Equal(t, "another peer's lines", counts[logLine{Level: "WARN", Msg: "bearer ended", Peer: "quiet"}], 30)
	check.Equal(t, "the errors", counts[logLine{Level: "ERROR", Msg: "disk"}], 30)
	check.Equal(t, "the exempt lines", counts[logLine{Level: "WARN", Msg: "operator"}], 600)
}

func TestValuesAreBoundedTextWithoutPasswords(t *testing.T) {
	type port uint16
	for format, want := range map[logFormat]string{
		"text": ` msg=m why="get https://…@h/x:\nlevel=ERROR" at=192.0.2.1 after=3s flow=7 port=8 keys="a, b" long=xx`,
		"json": `"msg":"m","why":"get https://…@h/x:\nlevel=ERROR","at":"192.0.2.1",` +
			`"after":"3s","flow":7,"port":8,"keys":"a, b","long":"xx`,
	} {
		var out strings.Builder
		log, _ := newLog(&out, format, slog.LevelInfo)
		log.Info("m",
			"why", errors.New("get https://me:p@ss@h/x:\nlevel=ERROR"),
			"at", netip.MustParseAddr("192.0.2.1"),
			"after", 3*time.Second,
			"flow", uint16(7),
			"port", port(8),
			"keys", []string{"a", "b"},
			"long", strings.Repeat("x", 1<<20))
		check.Contains(t, out.String(), want)
		check.Equal(t, "one short line", strings.Count(out.String(), "\n") == 1 && out.Len() < 2*maxLogValue, true)
	}
}
