package alarm

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

const snmptrapdConfig = `authCommunity log ` + password + `
createUser -e 0x80007ed9046d736663 trapper SHA-256 ` + password + ` AES ` + password + `
createUser informer SHA ` + password + ` AES ` + password + `
authUser log trapper priv
authUser log informer priv
`

// snmptrapd is net-snmp's receiver on loopback, with MSF's MIB.
type snmptrapd struct {
	*testing.T
	address string
	output  *bufio.Scanner
}

func unusedUDPAddress(t *testing.T) string {
	conn := check.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	check.OK(t, conn.Close())
	return conn.LocalAddr().String()
}

func startSNMPTrapd(t *testing.T) *snmptrapd {
	program := need.Program(t, "snmptrapd")
	dir := t.TempDir()
	configFile := filepath.Join(dir, "test.conf")
	check.OK(t, os.WriteFile(configFile, []byte(snmptrapdConfig), 0o600))

	d := &snmptrapd{T: t, address: unusedUDPAddress(t)}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	cmd := exec.CommandContext(ctx, program, "-f", "-Lo", "-n", "-C", "-c", configFile,
		"-M", filepath.Join(need.Root(), "deploy/snmp"), "-m", "MSF-ALARM-MIB", "-OsQ", "-F", `%P\t%v\n`,
		"udp:"+d.address)
	cmd.Env = []string{"SNMP_PERSISTENT_DIR=" + dir}
	d.output = bufio.NewScanner(check.Must(cmd.StdoutPipe()))
	check.OK(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // It has been killed.
	})
	d.awaitLine("NET-SNMP version")
	return d
}

func (d *snmptrapd) awaitLine(part string) string {
	for d.output.Scan() {
		if strings.Contains(d.output.Text(), part) {
			return d.output.Text()
		}
		d.Log(d.output.Text())
	}
	d.Fatalf("snmptrapd has ended without printing %q", part)
	return ""
}

func snmpManagerFor(t *testing.T, address, keys string) *snmpManager {
	settings, err := parseSettings(t, fmt.Sprintf("snmp: {address: '%s', %s}", address, keys))
	check.OK(t, err)
	return settings.snmp
}

func TestSNMPTrapdReadsEachKindOfNotificationByTheMIB(t *testing.T) {
	d := startSNMPTrapd(t)
	const passwords = "auth_password_file: password, privacy_password_file: password"
	kinds := map[string]string{
		"community_file: password":                                                "TRAP2, SNMP v2c",
		"community_file: password, inform: true":                                  "INFORM, SNMP v2c",
		"v3: {user: trapper, engine_id: 0x80007ed9046d736663, " + passwords + "}": "TRAP2, SNMP v3, user trapper",
		"inform: true, v3: {user: informer, auth: sha, " + passwords + "}":        "INFORM, SNMP v3, user informer",
	}
	notifications := map[string]string{api.AlarmRaised: "msfAlarmRaised", api.AlarmCleared: "msfAlarmCleared"}

	for keys, kind := range kinds {
		manager := snmpManagerFor(t, d.address, keys)
		for state, name := range notifications {
			n := exampleNotification()
			n.State = state
			check.Eventually(t, "it is sent with "+keys, func() bool { return manager.send(t.Context(), n) == nil })
			check.Contains(t, d.awaitLine(kind), strings.Join([]string{
				name,
				"msfAlarmId.0 = 00000000000000a1",
				"msfAlarmKind.0 = target",
				"msfAlarmSeverity.0 = major",
				"msfAlarmSubject.0 = upf-é",
				"msfAlarmCause.0 = no_neighbour",
				"msfAlarmText.0 = one line",
				"msfAlarmRemedy.0 = mend it",
				"msfAlarmSince.0 = 2026-03-04T05:06:07Z",
				"msfAlarmOccurrences.0 = 2",
				"msfAlarmBearers.0 = 50000",
				"msfAlarmHost.0 = msfc.example.net",
				"msfAlarmSequence.0 = 1800000000000000",
			}, "\t"))
		}
	}

	stranger := snmpManagerFor(t, d.address, "inform: true, v3: {user: stranger, "+passwords+"}")
	err := stranger.send(t.Context(), exampleNotification())
	check.Equal(t, "an inform of an unknown user fails", err != nil, true)
}

func TestATrapToAClosedPortFails(t *testing.T) {
	manager := snmpManagerFor(t, unusedUDPAddress(t), "community_file: password")
	// On a loaded machine, the wait for the ICMP error may be over before it has begun.
	var err error
	check.Eventually(t, "a trap fails", func() bool {
		err = manager.send(t.Context(), exampleNotification())
		return err != nil
	})
	check.Is(t, "the error", err, syscall.ECONNREFUSED)
}
