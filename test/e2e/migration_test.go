package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
)

// It follows docs/migration.md under one call, with the guide's own YAML.
func TestTheMigrationGuide(t *testing.T) {
	r := newRig(t).needHosts()
	g := check.Must(r.AddFiveG(standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}))
	lte := check.Must(r.AddLTE(""))
	guide := check.Must(os.ReadFile(filepath.Join(need.Root(), "docs", "migration.md")))
	blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllSubmatch(guide, -1)
	paste := func(block int) {
		var keys map[string]yaml.Node
		check.OK(t, yaml.Unmarshal(blocks[block][1], &keys))
		for key, value := range keys {
			r.MSFC.Set(key, string(check.Must(yaml.Marshal(&value))))
		}
	}
	ctl := func(args string) string {
		out, err := r.MSFC.Ctl(t.Context(), strings.Fields(args)...)
		check.OK(t, err)
		t.Logf("msfctl %s\n%s", args, out)
		return out
	}
	reload := func() {
		check.OK(t, r.MSFC.Save())
		check.OK(t, exec.CommandContext(t.Context(), r.Binaries.MSFC, "check", "--config", r.MSFC.ConfigFile()).Run())
		ctl("reload")
	}
	shows := func(args, pattern string) {
		check.Eventually(t, "msfctl "+args+" shows "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(ctl(args)) })
	}

	paste(0)
	as := r.start().connect(as1)
	shows("targets", `lte +mbms-gw .*\bup\b`)
	b := as.up(1)
	onLTE := check.Close(t, check.Must(lab.ListenTunnel(lte.Site, lab.Announced())))
	onNR := check.Close(t, check.Must(g.Join(lab.Announced())))
	talker := r.KeepTalking(t.Context(), b.Address, 20*time.Millisecond)
	hears := func(handset *lab.Receiver) {
		before := handset.Tally().Intact
		check.Eventually(t, "a handset hears more", func() bool { return handset.Tally().Intact >= before+10 })
	}
	paste(1)
	reload()
	hears(onLTE)
	check.Equal(t, "sessions in the core, while all areas say lte", len(g.Sessions()), 0)

	r.SetNetworks("both", "lte")
	reload()
	r.runsOn("[lte:1:up 5g:1:up]")
	hears(onNR)
	shows("bearers --legs", regexp.QuoteMeta(lte.Sessions()[0].Ingress.String()))
	check.Equal(t, "listed as degraded", strings.Contains(ctl("bearers --health degraded"), b.TMGI.String()), false)

	// The core fails, and its leg returns by itself.
	g.SetDown(true)
	g.Restart()
	hears(onLTE)
	g.SetDown(false)
	check.Eventually(t, "the core has the session again", func() bool { return len(g.Sessions()) == 1 })
	r.runsOn("[lte:1:up 5g:1:up]")
	hears(onNR)
	check.Equal(t, "what LTE was asked meanwhile", fmt.Sprint(lte.Requests()), "[start [1]]")

	r.SetNetworks("5g", "5g")
	reload()
	r.runsOn("[5g:1:up]")
	check.Equal(t, "what LTE was asked", fmt.Sprint(lte.Requests()), "[start [1] stop]")
	r.set("targets", fmt.Sprintf("[{name: core, type: mb-smf, url: %q}]", g.URL))
	reload()
	check.Eventually(t, "the gateway is gone", func() bool { return !slices.Contains(strings.Fields(ctl("targets")), "mbms-gw") })
	hears(onNR)
	allHeard(t, talker, onLTE, onNR)
	check.OK(t, lte.ENB.Tally().Mistake)
	check.Equal(t, "mistakes that the core saw", g.Mistakes(), nil)
}
