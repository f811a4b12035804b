package e2e

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// migrationGuide is the page of the manual that TestTheMigrationGuide follows.
const migrationGuide = "docs/how-to/migrate.md"

// pasteFromGuide sets the keys of one of the guide's blocks of YAML, which are counted from 0.
func (r *rig) pasteFromGuide(block int) {
	guide := readFile(filepath.Join(need.Root(), migrationGuide))
	blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(guide, -1)
	var keys map[string]yaml.Node
	check.OK(r, yaml.Unmarshal([]byte(blocks[block][1]), &keys))
	for key, node := range keys {
		value := check.Must(yaml.Marshal(&node))
		r.MSFC.Set(key, string(value))
	}
}

// checkAndReload applies the configuration in the way that the guide tells an operator to.
func (r *rig) checkAndReload() {
	r.Helper()
	output, status := runCommand(r, r.Gateway, r.MSFC, r.Binaries.MSFC, "check")
	check.Equal(r, "the exit status of msfc check after\n"+output, status, 0)
	r.Log(r.msfctl(0, "reload"))
}

func awaitMoreVoice(t *testing.T, handset *lab.Receiver) {
	t.Helper()
	before := handset.Tally().Intact
	check.Eventually(t, "a handset hears more", func() bool { return handset.Tally().Intact >= before+10 })
}

// The test follows the guide under one call, with the guide's own YAML.
func TestTheMigrationGuide(t *testing.T) {
	r := newNamespaceRig(t)
	core := check.Must(r.AddFiveG(acceptsLocalTMGIs))
	lte := check.Must(r.AddLTE(""))

	// The gateway begins with LTE alone.
	r.pasteFromGuide(0)
	as := r.startAndConnect()
	lteIsUp := regexp.MustCompile(`lte mbms-gw .*\bup\b`)
	poll(t, "msfctl shows LTE up", func() bool { return lteIsUp.MatchString(r.msfctl(0, "targets")) })
	bearer := as.activate(1)
	onLTE := listenToTunnel(t, lte.Site)
	on5G := r.listenOn5G(core)
	talker := r.KeepTalking(t.Context(), bearer.Address, 20*time.Millisecond)

	// The core is added, with no area yet.
	r.pasteFromGuide(1)
	r.checkAndReload()
	awaitMoreVoice(t, onLTE)
	check.Equal(t, "sessions in the core, while all areas say lte", len(core.Sessions()), 0)

	r.SetNetworks("both", "lte")
	r.checkAndReload()
	r.awaitLegs("lte:1:up", "5g:1:up")
	awaitMoreVoice(t, on5G)
	r.awaitMSFCtl("bearers --legs", lte.Sessions()[0].Ingress.String())
	degraded := r.msfctl(0, "bearers --health degraded")
	check.Equal(t, "listed as degraded", strings.Contains(degraded, bearer.TMGI.String()), false)

	// The core fails, and its leg returns by itself.
	core.SetDown(true)
	core.Restart()
	awaitMoreVoice(t, onLTE)
	core.SetDown(false)
	check.Eventually(t, "the core has the session again", func() bool { return len(core.Sessions()) == 1 })
	r.awaitLegs("lte:1:up", "5g:1:up")
	awaitMoreVoice(t, on5G)
	check.Equal(t, "what LTE was asked meanwhile", fmt.Sprint(lte.Requests()), "[start [1]]")

	r.SetNetworks("5g", "5g")
	r.checkAndReload()
	r.awaitLegs("5g:1:up")
	check.Equal(t, "what LTE was asked", fmt.Sprint(lte.Requests()), "[start [1] stop]")

	r.setList("targets", mbSMFTarget(core))
	r.checkAndReload()
	poll(t, "the MBMS-GW is gone", func() bool {
		return !strings.Contains(r.msfctl(0, "targets"), "mbms-gw")
	})
	awaitMoreVoice(t, on5G)
	stopAndExpectAllHeard(t, talker, onLTE, on5G)
	check.OK(t, lte.ENB.Tally().Mistake)
	check.Equal(t, "mistakes that the core saw", core.Mistakes(), nil)
}
