package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

func awaitUserPlaneAlarm(tb testing.TB, hook *lab.Webhook) api.AlarmNotification {
	tb.Helper()
	isOfUserPlane := func(n api.AlarmNotification) bool { return n.Kind == "user_plane" }
	raise, err := hook.Await("a user plane's alarm", isOfUserPlane)
	check.OK(tb, err)
	return raise
}

func TestAnAlarmOutlivesADeadReceiverAndAKill(t *testing.T) {
	r := newRig(t)
	r.start()
	hook := check.Must(r.AddWebhook(r.MSFC))
	hook.SetFailing(true)
	check.Contains(t, r.reload(r.MSFC), "alarms.webhook")

	check.OK(t, r.MSFU.Kill())
	poll(t, "the raise has failed", func() bool {
		return metric(t, r.MSFC, `msfc_alarm_notifications_total{receiver="webhook",result="failed"}`) > 0
	})
	poll(t, "the alarm is saved", func() bool {
		saved, _ := os.ReadFile(filepath.Join(r.MSFC.StateDir(), "alarms.json")) // It may not be there yet.
		return strings.Contains(string(saved), `"kind":"user_plane"`)
	})
	standing := list[api.Alarm](t, r.MSFC, "alarms", "--kind", "user_plane")[0]
	check.Contains(t, r.msfctl(0, "alarms"), standing.Subject, standing.Remedy)

	check.OK(t, r.MSFC.Kill())
	hook.SetFailing(false)
	r.restart(r.MSFC)
	raise := awaitUserPlaneAlarm(t, hook)
	check.Equal(t, "the raise", []string{raise.State, raise.ID, raise.Host},
		[]string{api.AlarmRaised, standing.ID, lab.GatewayHost})

	r.restart(r.MSFU)
	cleared, err := hook.AwaitClear(standing.ID)
	check.OK(t, err)
	check.Equal(t, "its start", cleared.Since, standing.Since)
	awaitLog(t, r.MSFC, "alarm raised", "alarm cleared", standing.ID)
}

func TestTheNextLeaderClearsAnAlarmAndTheLastDoesNot(t *testing.T) {
	c := newClusterRig(t, lab.ClusterOptions{Controls: 2, Users: 1})
	hooks := map[*lab.Machine]*lab.Webhook{}
	for _, msfc := range c.Controls {
		hooks[msfc] = check.Must(c.AddWebhook(msfc.Daemon))
	}
	last := c.start()
	next := c.awaitStandby(last)

	check.OK(t, c.Users[0].Kill())
	raise := awaitUserPlaneAlarm(t, hooks[last])
	awaitJSON(t, next.Daemon, "/api/v1/records", "the standby has the alarm", func(page api.Page[api.Record]) bool {
		return slices.ContainsFunc(page.Items, func(record api.Record) bool { return record.AlarmID == raise.ID })
	})

	check.OK(t, last.Process.Pause())
	repeat := awaitUserPlaneAlarm(t, hooks[next])
	check.Equal(t, "the next leader's raise", []string{repeat.ID, repeat.Host}, []string{raise.ID, next.Host()})
	check.OK(t, last.Process.Resume())
	c.awaitStandby(next)

	check.OK(t, c.Users[0].Start(t.Context()))
	_, err := hooks[next].AwaitClear(raise.ID)
	check.OK(t, err)
	isClear := func(n api.AlarmNotification) bool { return n.ID == raise.ID && n.State == api.AlarmCleared }
	check.Equal(t, "the last leader has cleared it", slices.ContainsFunc(hooks[last].Received(), isClear), false)
	check.Equal(t, "its alarms", len(list[api.Alarm](t, last.Daemon, "alarms", "--kind", "user_plane")), 0)
}
