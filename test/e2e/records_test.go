package e2e

import (
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// awaitRecord waits for a bearer's record that is as wanted.
func awaitRecord(tb testing.TB, msfc *lab.Daemon, what string, wanted func(api.Record) bool) api.Record {
	tb.Helper()
	hasIt := func(page api.Records) bool { return slices.ContainsFunc(page.Items, wanted) }
	records := awaitJSON(tb, msfc, api.Root+"/records?kind=bearer", what, hasIt).Items
	return records[slices.IndexFunc(records, wanted)]
}

func hasCarried(packets uint64) func(api.Record) bool {
	return func(r api.Record) bool { return r.Packets == packets && r.Legs[0].Packets == packets }
}

func TestRecordsOutliveAKillAndAFullDisk(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.set("pfcp.policing", "false")
	r.set("records.keep", "90d")
	as := r.startAndConnect()
	bearer := as.activate(1, 2, 3)
	r.expectVoiceAtSiteA(bearer.Address)
	before := awaitRecord(t, r.MSFC, "the counts are recorded", hasCarried(samplePackets))

	fillDisk(t, r.MSFC)
	r.awaitMSFCtl("alarms", "records are not being written")
	r.expectVoiceAtSiteA(bearer.Address)
	r.reload(r.MSFC)
	freeDisk(t, r.MSFC)
	r.awaitMSFCtl("records --user SIGHUP", "reload by SIGHUP: done")
	awaitRecord(t, r.MSFC, "the counts that waited are recorded", hasCarried(2*samplePackets))

	r.msfctl(1, "drain 127.0.0.99:8805")
	check.OK(t, r.MSFC.Kill())
	r.expectVoiceAtSiteA(bearer.Address)
	r.restart(r.MSFC)
	r.awaitReady(r.MSFC)
	check.Contains(t, r.msfctl(0, "records --kind operator --since 1h"), "drain by", "failed: there is no user plane")
	r.msfctl(0, fmt.Sprint("end ", bearer.TMGI, " 1"))

	after := awaitRecord(t, r.MSFC, "all packets are counted", hasCarried(3*samplePackets))
	check.Equal(t, "records of bearers", len(list[api.Record](t, r.MSFC, "records", "--kind", "bearer")), 1)
	check.Equal(t, "start", after.Start, before.Start)
	check.Equal(t, "cause", after.Cause, "operator")
	check.Equal(t, "some of its time is up, and some unknown", after.Up > 0 && after.Faults["no_leader"] > 0, true)
	check.Contains(t, r.msfctl(0, "records --cause no_leader"), "outage msfc")

	check.Contains(t, r.msfctl(0, "report"), "The records do not cover", "as "+as1, "area 3", "target ")
	since := before.Start.Format(time.RFC3339Nano)
	rows := check.Must(csv.NewReader(strings.NewReader(r.msfctl(0, "report -o csv --by as --since "+since))).ReadAll())
	check.Contains(t, fmt.Sprint(rows), as1, fmt.Sprint(" ", 3*samplePackets, " "), "complete")
	check.Contains(t, r.msfctl(0, "--output csv records --sai 2"), ",'"+bearer.TMGI.String()+",", ",'1-3,")
}

func TestANewLeaderListsWhatTheDeadOneRecorded(t *testing.T) {
	c := newClusterRig(t, withStandby)
	oldLeader := c.start()
	newLeader := c.awaitStandby(oldLeader)
	survivor := c.activate(1)
	ended := c.activate(1)
	c.expectVoiceAtSiteA(survivor.Address)
	before := awaitRecord(t, newLeader.Daemon, "a standby has the counts", hasCarried(samplePackets))

	msfctl(t, oldLeader.Daemon, 0, fmt.Sprint("end ", ended.TMGI, " 1"))
	check.OK(t, oldLeader.Kill())
	check.OK(t, newLeader.Await(t.Context(), "/readyz"))
	check.Contains(t, msfctl(t, newLeader.Daemon, 0, "records"),
		"end bearer by", "ended by an operator", "no msfc led, after "+oldLeader.Host())

	c.expectVoiceAtSiteA(survivor.Address)
	msfctl(t, newLeader.Daemon, 0, fmt.Sprint("release ", survivor.TMGI))
	check.OK(t, oldLeader.Start(t.Context()))
	for _, member := range []*lab.Machine{newLeader, oldLeader} {
		after := awaitRecord(t, member.Daemon, "all packets are counted", hasCarried(2*samplePackets))
		check.Equal(t, "the record that goes on", after.ID, before.ID)
		check.Equal(t, "records of bearers", len(list[api.Record](t, member.Daemon, "records", "--kind", "bearer")), 2)
	}
}
