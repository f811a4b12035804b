package apiserver

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/test/browser"
	"github.com/msf-gateway/msf/test/check"
)

const captureButton = `[data-action="capture"]`

// captureBriefly is a script that starts a shorter capture than any that the console offers.
const captureBriefly = `document.querySelector('#capture-seconds option').value = '0.1';
	document.querySelector('` + captureButton + `').click()`

func testConsoleCapture(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	first := r.activate(as1, voice(1))
	r.addFlow(first, 2)
	r.addFlow(first, 3)

	tab.Go(r.url + "/?bearer=000100-001-01/3")
	tab.Click(captureButton)
	tab.Await("#capture", "The capture has failed: flow 3: it is broken.")

	tab.Go(r.url + "/?bearer=" + firstBearer)
	downloads := tab.Downloads()
	tab.Await("#actions", "Capture")
	browser.Eval[chromedp.Void](tab, captureBriefly)
	tab.Await("#capture", "Saved 1 packet", "000100-001-01_1_")
	check.Equal(t, "the packets of a whole capture", takeDownload(t, downloads), []string{"voice"})
	check.Equal(t, "its complaints", tab.Text("#capture .why"), "")

	// What has come by the time of a fault is saved too, as a valid file.
	tab.Click(captureButton)
	tab.AwaitTrue(`/Capturing, \d+ of 10 s: 0 packets \([1-9]/.test(document.querySelector('#capture').innerText)`)
	check.Equal(t, "the button that has the focus", tab.Text(":focus"), "Stop")
	check.OK(t, r.admin.Close())
	tab.Await("#capture", "The capture has failed", "Saved 0 packets")
	check.Equal(t, "the packets of a broken capture", takeDownload(t, downloads), []string(nil))
}

// takeDownload waits for a pcapng file in a folder, removes it, and returns its packets.
func takeDownload(t *testing.T, dir string) (packets []string) {
	t.Helper()
	var content []byte
	check.Eventually(t, "a file has been saved", func() bool {
		for _, name := range check.Must(filepath.Glob(dir + "/*.pcapng")) {
			content, _ = os.ReadFile(name) // The browser may be replacing an empty file of that name.
			if len(content) > 0 {
				check.OK(t, os.Remove(name))
			}
		}
		return len(content) > 0
	})

	file := check.Must(pcapgo.NewNgReader(bytes.NewReader(content), pcapgo.NgReaderOptions{WantMixedLinkType: true}))
	for {
		data, _, err := file.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return packets
		}
		check.OK(t, err)
		packets = append(packets, string(data))
	}
}
