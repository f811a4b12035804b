// Package openssl makes certificates and keys with the program of that name, as an operator would.
package openssl

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

// Folder is where the files are made.
type Folder struct {
	Dir string
	tb  testing.TB
}

// NewFolder returns a folder that holds an authority, as ca.pem and ca.key.
func NewFolder(tb testing.TB) *Folder {
	need.Program(tb, "openssl")
	f := &Folder{Dir: tb.TempDir(), tb: tb}
	f.NewCertificate("ca", "-subj /CN=root -addext basicConstraints=critical,CA:TRUE")
	return f
}

// Run runs openssl with arguments that are separated by spaces.
func (f *Folder) Run(args string) {
	f.tb.Helper()
	cmd := exec.CommandContext(f.tb.Context(), "openssl", strings.Fields(args)...)
	cmd.Dir = f.Dir
	// The host's own settings would add extensions.
	cmd.Env = []string{"OPENSSL_CONF=" + os.DevNull}
	output, err := cmd.CombinedOutput()
	if err != nil {
		f.tb.Fatalf("openssl %s: %v\n%s", args, err, output)
	}
}

// NewCertificate makes name.pem and name.key. The options are those of openssl req.
func (f *Folder) NewCertificate(name, options string) pki.Files {
	f.tb.Helper()
	const command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
	f.Run(command + " -keyout " + name + ".key -out " + name + ".pem " + options)
	return pki.Files{Cert: f.Path(name + ".pem"), Key: f.Path(name + ".key"), CA: f.Path("ca.pem")}
}

// Issue is NewCertificate for one that the folder's authority signs. Without options it has only its common name.
func (f *Folder) Issue(commonName, options string) pki.Files {
	f.tb.Helper()
	return f.NewCertificate(commonName, "-CA ca.pem -CAkey ca.key -subj /CN="+commonName+" "+options)
}

// Path returns the path of a file in the folder.
func (f *Folder) Path(name string) string { return filepath.Join(f.Dir, name) }

// Read returns the content of a file in the folder.
func (f *Folder) Read(name string) string { return string(check.Must(os.ReadFile(f.Path(name)))) }

// Write makes a file in the folder of some parts.
func (f *Folder) Write(name string, parts ...string) {
	f.tb.Helper()
	check.OK(f.tb, os.WriteFile(f.Path(name), []byte(strings.Join(parts, "")), 0o600))
}
