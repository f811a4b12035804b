package lab

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"
)

// quietTime is how long the radios' counts must stand still before [Lab.Up] prints them.
const quietTime = 250 * time.Millisecond

// Up starts the programs, prints how to reach them, and keeps the lab until ctx is
// done or one of them ends. After each burst of voice, it prints what the radios have received.
func (l *Lab) Up(ctx context.Context, out io.Writer) error {
	fiveG, err := l.AddNEFCore()
	if err != nil {
		return err
	}
	lteSite, err := l.WireLTE()
	if err != nil {
		return err
	}
	lte, err := l.StartLTE(lteSite)
	if err != nil {
		return err
	}
	l.Defer(l.MSFC.Stop) // It stops before the MBMS-GW does, so that it can disconnect in good order.
	if err := l.Start(ctx); err != nil {
		return err
	}
	engine, err := l.Engine(ctx)
	if err != nil {
		return err
	}

	var text strings.Builder
	fmt.Fprintf(&text, "The lab is up, with the %s engine.\n\n", engine)
	if l.Loopback != nil {
		fmt.Fprintf(&text, "It is on loopback, with tunnels only; XDP and multicast need root (%v).\n\n", l.Loopback)
	}
	l.describeHosts(&text, fiveG, lteSite)
	l.describeNetworks(&text, lteSite)
	if err := l.exposePrograms(&text); err != nil {
		return err
	}
	if _, err := fmt.Fprintf(out, "%s\nCtrl-C takes it down.\n", &text); err != nil {
		return err
	}
	return l.watchRadios(ctx, out, lte, fiveG)
}

// radioCounts are the packets of voice that have reached the radio of each network.
type radioCounts struct {
	lte, fiveG int
}

// watchRadios prints a line for each burst of voice, until ctx is done or a program ends.
func (l *Lab) watchRadios(ctx context.Context, out io.Writer, lte *LTE, fiveG *FiveG) error {
	ticker := time.NewTicker(quietTime)
	defer ticker.Stop()
	var printed, previous radioCounts
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-l.MSFC.Process.Done():
			return l.MSFC.errorWithLog(errExited)
		case <-l.MSFU.Process.Done():
			return l.MSFU.errorWithLog(errExited)
		case <-ticker.C:
		}

		counts := radioCounts{lte: lte.ENB.Tally().Data, fiveG: int(fiveG.Radio.Received.Load())}
		burstHasEnded := counts == previous && counts != printed
		previous = counts
		if !burstHasEnded {
			continue
		}
		const line = "So far, the LTE radio has received %d packets of voice, and the 5G radio %d.\n"
		if _, err := fmt.Fprintf(out, line, counts.lte, counts.fiveG); err != nil {
			return err
		}
		printed = counts
	}
}

func (l *Lab) describeHosts(text *strings.Builder, fiveG *FiveG, lteSite Node) {
	row := func(name, addr, shell string) {
		if l.Loopback != nil {
			fmt.Fprintf(text, "  %-18s  %s\n", name, addr)
			return
		}
		fmt.Fprintf(text, "  %-18s  %-12s  %s\n", name, addr, shell)
	}
	host := func(name string, node Node) {
		var shell string
		if node.Host != nil {
			shell = "nsenter --net=" + node.Path()
		}
		row(name, node.Addr.String(), shell)
	}
	row("HOST", "ADDRESS", "TO OPEN A SHELL THERE")
	host("application server", l.AS)
	host("gateway", l.Gateway)
	host("site A", l.SiteA)
	host("site B", l.SiteB)
	host("5G core", fiveG.CoreHost)
	host("5G radio", fiveG.RadioHost)
	host("5G handset", fiveG.Handset)
	host("LTE network", lteSite)
}

func (l *Lab) describeNetworks(text *strings.Builder, lteSite Node) {
	fmt.Fprintf(text, `
From the application server, connect to tcp://%s as %s in realm %s.
The service areas are SAIs 1 to %d. Site A gets each bearer in a tunnel, on UDP port %d.
Site B gets it on the multicast channel that its TMGI maps to, and so does the handset,
through a stand-in 5G core. The port at site A is left for your own receiver: until one
listens there, voice makes that leg show as down, with an alarm.

To rehearse a migration from LTE, add the stand-in MBMS-GW to the targets of msfc, and reload:

    - %s
`, l.Gateway.At(DiameterPort), ASHost, Realm, SAIs, TunnelPort, MBMSGWTarget(lteSite, ""))
}

// exposePrograms makes both admin endpoints reachable from this machine, and says how to use them.
func (l *Lab) exposePrograms(text *strings.Builder) error {
	var console string
	for _, d := range []*Daemon{l.MSFC, l.MSFU} {
		admin, err := l.Expose(d)
		if err != nil {
			return err
		}
		if d == l.MSFC {
			console = admin
		}
		fmt.Fprintf(text, `
  %s (pid %d)
    metrics        http://%s/metrics
    configuration  %s
    log            %s
`, d.Name, d.Process.Pid, admin, d.ConfigFile(), d.LogFile())
	}
	fmt.Fprintf(text, `
The web console is at http://%s/

Paste these lines into another shell. The first points msfctl at the lab. The second makes the
command mb2, which plays the application server.

  export MSFCTL_SERVER=http://%s MSFCTL_CONNECT=tcp://%s MSFCTL_ORIGIN_HOST=%s
  mb2() { %s "$@"; }
`, console, console, l.Gateway.At(DiameterPort), ASHost, l.mb2Command())
	return nil
}

// mb2Command returns the shell command that runs `msfctl mb2` on the application server's host.
func (l *Lab) mb2Command() string {
	if l.Loopback != nil {
		return fmt.Sprintf("msfctl mb2 --from %s", l.AS.Addr)
	}
	return fmt.Sprintf("nsenter --net=%s msfctl mb2", l.AS.Path())
}
