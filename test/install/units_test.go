//go:build install

package install

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/check"
)

// Commands that configure the programs.
const (
	// The examples of msfc and msfu fit the lab as they are.
	copyExamples = "cp /usr/share/msf/msfc.yaml /usr/share/msf/msfu.yaml /etc/msf"
	// This gives msfmcx an address of the machine, and a gateway that does not answer.
	configureMSFMCX = "sed 's/192.0.2.10/192.0.2.1/g; s/:3868/:3869/' /usr/share/msf/msfmcx.yaml >/etc/msf/msfmcx.yaml"
)

func (m *machine) install(version string) string {
	return m.run("dpkg -i /packages/msf_" + version + "_*.deb")
}

// capabilities returns those that a unit's file grants, as capsh spells them.
func capabilities(unit string) []string {
	text := readFile("../../deploy/systemd/" + unit + ".service")
	var names []string
	for _, line := range regexp.MustCompile(`(?m)^AmbientCapabilities=(.*)`).FindAllStringSubmatch(text, -1) {
		names = append(names, strings.Fields(strings.ToLower(line[1]))...)
	}
	slices.Sort(names)
	return names
}

// expectConfined checks what the kernel says of a unit's process.
func (m *machine) expectConfined(unit string) {
	m.Helper()
	pid := m.property(unit, "MainPID")
	status := m.run("cat /proc/" + pid + "/status")
	check.Equal(m, "the user", m.run("stat -c %U /proc/"+pid), unit)
	check.Contains(m, status, "NoNewPrivs:\t1", "Seccomp:\t2")
	for _, set := range []string{"CapEff", "CapPrm", "CapBnd"} {
		mask := regexp.MustCompile(set + `:\t(\w+)`).FindStringSubmatch(status)[1]
		decoded := m.run("capsh --decode=" + mask)
		held := regexp.MustCompile(`cap_\w+`).FindAllString(decoded, -1)
		slices.Sort(held)
		check.Equal(m, unit+"'s "+set, held, capabilities(unit))
	}
}

// expectClockReadable has msfc's unit make the call on which the alarm "unsynchronised" depends. With all
// fields zero, adjtimex only reads.
func (m *machine) expectClockReadable() {
	m.Helper()
	const readClock = `my $timex = "\0" x 512; syscall(%d, $timex) >= 0 or die "adjtimex: $!"`
	m.writeFile("/etc/msf/read-clock.pl", fmt.Sprintf(readClock, unix.SYS_ADJTIMEX))
	m.writeFile("/etc/systemd/system/msfc.service.d/clock.conf",
		"[Service]\nExecStartPre=/usr/bin/perl /etc/msf/read-clock.pl\n")
	m.run("systemctl daemon-reload", "systemctl restart msfc")
	m.expectConfined("msfc")
}

// warningsAndErrors returns those lines of a unit's log, without their times.
func (m *machine) warningsAndErrors(unit string) []string {
	m.Helper()
	return regexp.MustCompile(`level=(WARN|ERROR).*`).FindAllString(m.journal(unit), -1)
}

func testRestartsAndUpgradeUnderACall(m *machine) {
	m.install(olderVersion)
	m.run(copyExamples)
	m.run("systemctl enable --now msfc")
	m.awaitStatus("msfc", "not ready: ")
	m.run("systemctl enable --now msfu")
	m.awaitStatus("msfc", "ready")
	m.expectConfined("msfc")
	m.expectConfined("msfu")
	m.awaitLog("msfu", "engine=xdp")
	c := m.startCall()

	m.run("systemctl stop msfu")
	c.expectVoice("while msfu is stopped")
	m.run("systemctl start msfu")
	c.expectVoice("after a restart")
	m.run("systemctl kill --signal KILL msfu")
	m.awaitAutomaticRestart("msfu")
	m.run("systemctl start msfu")
	c.expectVoice("after a crash")

	const whatRuns = "systemctl show -p MainPID msfc msfu; ls -i /sys/fs/bpf/msfu /var/lib/msfc/state.db"
	before := m.run(whatRuns)
	check.Contains(m, m.install(newerVersion), "systemctl restart msfu", "systemctl restart msfc")
	check.Equal(m, "processes, pins and state after an upgrade", m.run(whatRuns), before)
	check.Contains(m, m.run("msfctl status"), olderVersion)
	m.run("systemctl restart msfu msfc")
	m.awaitStatus("msfc", "ready")
	check.Contains(m, m.run("msfctl status; msfctl bearers"), newerVersion, "active")
	c.expectVoice("after an upgrade")

	m.run("sed -i 's/lifetime: 1h/lifetime: 2h/' /etc/msf/msfc.yaml")
	m.run("systemctl reload msfc msfu")
	m.awaitLog("msfc", "tmgi.lifetime")
	m.awaitLog("msfu", "configuration reloaded")
	m.run("echo 'colour: red' >>/etc/msf/msfc.yaml")
	m.expectFailure("systemctl reload msfc")
	m.run("systemctl is-active msfc")
	m.awaitLog("msfc", `unknown key "colour"`)
	c.end()
	const afterTheKill = "level=WARN " +
		`msg="a state file has no end mark, as after a crash or a cut; msfc restores what it lacks" ` +
		"file=/var/lib/msfu/sessions sessions=1"
	check.Equal(m, "msfu's warnings and errors", m.warningsAndErrors("msfu"), []string{afterTheKill})

	m.run(copyExamples)
	m.powerOff()
	m.boot()
	m.awaitStatus("msfc", "ready")
	check.Contains(m, m.run("ls /sys/fs/bpf/msfu; msfctl bearers"), "msf_link_", "active")

	m.run("dpkg --purge msf")
	m.run("test -s /var/lib/msfc/state.db")
	m.run("test -s /etc/msf/msfc.yaml")
	m.expectFailure("systemctl is-active msfc msfu")
	check.Equal(m, "XDP after a removal", m.hasXDPProgram(), false)
}

func testTarballUnits(m *machine) {
	m.run("tar -xf /packages/msf-" + newerVersion + "-linux-*.tar.gz -C /usr/local --strip-components=1")
	m.run("systemd-sysusers msf.conf")
	m.run("systemd-tmpfiles --create msf.conf")
	m.run("systemctl daemon-reload")
	m.run("mkdir -p /etc/msf")
	m.run(strings.ReplaceAll(copyExamples, "/usr", "/usr/local"))
	m.run("systemctl enable --now msfu msfc")
	m.awaitStatus("msfc", "ready")
	c := m.startCall()
	m.run("systemctl stop msfu")
	c.expectVoice("while msfu is stopped")
	c.end()
}

func testEachCapabilityIsNeeded(m *machine) {
	m.install(olderVersion)
	m.run(copyExamples)
	m.run("sed -i 's/engine: auto/engine: xdp/' /etc/msf/msfu.yaml")
	m.run("systemctl start msfc")
	for _, name := range capabilities("msfu") {
		const withoutOne = "[Service]\nRestart=no\nCapabilityBoundingSet=~%s\nAmbientCapabilities=~%[1]s\n"
		m.writeFile("/etc/systemd/system/msfu.service.d/less.conf", fmt.Sprintf(withoutOne, strings.ToUpper(name)))

		// Either msfu does not start, or it cannot serve a bearer.
		if _, err := m.try("systemctl daemon-reload; systemctl restart msfu"); err != nil {
			check.Equal(m, "msfu's own exit status without "+name, m.property("msfu", "ExecMainStatus"), "1")
			continue
		}
		m.awaitStatus("msfc", "ready")
		if output, err := m.try("msfctl mb2 activate"); err == nil {
			m.Errorf("msfu does without %s:\n%s", name, output)
		}
	}
}

func testSocketsAndFloatingAddress(m *machine) {
	m.install(olderVersion)
	m.run(copyExamples)
	m.run("sed -i 's/engine: auto/engine: socket/' /etc/msf/msfu.yaml")
	m.run(`sed -i 's/address: 192.0.2.1/address: 192.0.2.21\n  interface: mb2/' /etc/msf/msfu.yaml`)
	m.run("systemctl start msfu msfc")
	m.awaitStatus("msfc", "ready")
	m.startCall().end()
	check.Equal(m, "XDP", m.hasXDPProgram(), false)
	m.awaitLog("msfu", "MB2-U address taken")
	check.Equal(m, "msfu's warnings and errors", m.warningsAndErrors("msfu"), nil)
}

func testStartedIsNotReady(m *machine) {
	m.install(olderVersion)
	m.run(copyExamples)
	m.run("echo 'state: {etcd: {endpoints: [http://127.0.0.1:2379]}}' >>/etc/msf/msfc.yaml")
	m.run("systemctl start msfc")
	m.awaitStatus("msfc", "not ready: standing by")
	m.expectClockReadable()

	m.run(configureMSFMCX, "systemctl start msfmcx")
	m.awaitStatus("msfmcx", "not ready: ")
	m.expectConfined("msfmcx")

	m.run("echo 'colour: red' >>/etc/msf/msfu.yaml")
	m.expectFailure("systemctl start msfu")
	check.Equal(m, "a unit with a bad file, which is not tried again", m.property("msfu", "SubState"), "failed")
}

// SIGQUIT ends a Go program by the same path as a panic.
func testRestartAfterACrash(m *machine) {
	m.install(olderVersion)
	m.run(copyExamples, configureMSFMCX)
	for _, unit := range []string{"msfu", "msfc", "msfmcx"} {
		m.run("systemctl start " + unit)
		filter := m.run("cat /proc/" + m.property(unit, "MainPID") + "/coredump_filter")
		check.Equal(m, "the memory that a core dump of "+unit+" would hold", filter, "00000000")
		m.run("systemctl kill --signal QUIT " + unit)
		m.awaitAutomaticRestart(unit)
	}
}

func testSystemdAcceptsTheUnits(m *machine) {
	m.install(olderVersion)
	check.Equal(m, "findings", m.run("systemd-analyze verify --man=no msfc.service msfu.service msfmcx.service"), "")
	for _, unit := range []string{"msfc", "msfu", "msfmcx"} {
		m.Log(m.run("systemd-analyze security --threshold=25 " + unit + " >/tmp/report; tail -1 /tmp/report"))
	}
}
