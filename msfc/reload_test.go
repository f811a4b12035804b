package msfc

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

func keysWithACore() []string {
	return check.Must(parse(minimalFile)).liveKeys(map[int]bool{typeIndex("mb-smf"): true})
}

func TestEachLiveKeyExists(t *testing.T) {
	for _, key := range keysWithACore() {
		names := strings.Split(strings.TrimSuffix(key, ".*"), ".")
		// The key a.b becomes the file "a: {b: {}}".
		file := strings.Join(names, ": {") + ": {}" + strings.Repeat("}", len(names)-1)
		_, err := parse(file)
		if strings.Contains(fmt.Sprint(err), "unknown key") {
			t.Errorf("%s: %v", key, err)
		}
	}
}

func TestWhatAReloadApplies(t *testing.T) {
	dir := t.TempDir()
	ca := pki.NewAuthority()
	write := func(name, text string) { check.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600)) }
	file := fileWithoutWarnings + "areas_file: a.csv\n" +
		fmt.Sprintf("sbi: {listen: '192.0.2.1:9870', tls: %s}\n", ca.Write(dir, "sbi").YAML())
	write("a.csv", "sai,tac\n3,3")
	write("c.yaml", file)
	c := check.Must(LoadConfig(filepath.Join(dir, "c.yaml")))

	write("a.csv", "sai,tac\n3,4")
	ca.Write(dir, "sbi")
	edits := strings.NewReplacer(
		"9870", "9871",
		"tcp://192.0.2.1", "tcp://192.0.2.2",
		"127.0.0.2", "127.0.0.3",
		":6000', sais: 2", ":6001', sais: 2",
	)
	write("c.yaml", edits.Replace(file)+"state: {etcd: {endpoints: 'http://127.0.0.1:2379'}}")

	var next *Config
	changes := check.Must(c.source.Reload(keysWithACore(), func(top *config.Section) {
		next = &Config{}
		next.read(top)
	}))
	check.Equal(t, "changes", changes, config.Changes{
		Live: []string{
			"areas_file: changed", "pfcp.user_planes: changed", "sbi.tls.cert: changed", "sbi.tls.key: changed",
			"targets[b]: changed",
		},
		Restart: []string{"diameter.listen", "sbi.listen", "state.etcd.endpoints"},
	})
	cores := next.types[typeIndex("mb-smf")].(target.SignalledConfig)
	check.Equal(t, "diameter.listen stays", fmt.Sprint(next.listen), "[tcp://192.0.2.1:3868]")
	check.Equal(t, "sbi.listen stays", cores.Listeners()[0].Address.String(), "192.0.2.1:9870")
	check.Equal(t, "the state is in etcd", next.clustered(), false)
}
