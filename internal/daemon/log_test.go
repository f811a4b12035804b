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
	const (
		seconds       = 60
		summaryRounds = 7 // There is one in every summaryDelay, and one at the flush.
		summaries     = summaryRounds * (maxSummaryLines + 1)
	)
	floods := map[string]struct {
		write    func(*slog.Logger, int)
		maxLines int
	}{
		"one line": {
			write:    func(log *slog.Logger, i int) { log.Warn("refused", "peer", "as", "n", i) },
			maxLines: peerBurst + seconds*peerRate + summaryRounds,
		},
		"child logs": {
			write:    func(log *slog.Logger, i int) { log.With("n", i).WithGroup("g").Warn("refused") },
			maxLines: messageBurst + seconds*messageRate + summaryRounds,
		},
		"new peers": {
			write:    func(log *slog.Logger, i int) { log.Warn("refused", "peer", fmt.Sprint(i)) },
			maxLines: messageBurst + seconds*messageRate + summaries,
		},
		"new texts": {
			write:    func(log *slog.Logger, i int) { log.Warn(fmt.Sprint("handshake error from port ", i)) },
			maxLines: levelBurst + seconds*levelRate + summaries,
		},
	}

	for name, c := range floods {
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

	counts := map[logLine]int{}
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
	lineByFormat := map[logFormat]string{
		"text": ` msg=m why="get https://…@h/x:\nlevel=ERROR" at=192.0.2.1 after=3s flow=7 port=8 keys="a, b" long=xx`,
		"json": `"msg":"m","why":"get https://…@h/x:\nlevel=ERROR","at":"192.0.2.1",` +
			`"after":"3s","flow":7,"port":8,"keys":"a, b","long":"xx`,
	}
	for format, want := range lineByFormat {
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
		check.Equal(t, "lines", strings.Count(out.String(), "\n"), 1)
		check.Equal(t, "the line is short", out.Len() < 2*maxLogValue, true)
	}
}
