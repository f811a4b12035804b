// Command msfc is MSF's control plane: it answers MB2-C and sets up bearers.
package main

import (
	"os"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc"
)

func main() {
	os.Exit(daemon.Main(daemon.Command("msfc", "MSF's control plane: answers MB2-C and sets up bearers", msfc.LoadConfig, msfc.Run)))
}
