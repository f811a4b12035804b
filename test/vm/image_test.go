//go:build vm

package vm

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// modules are loaded in the guest, with those that they need.
const modules = `virtio_pci virtio_net e1000e vmxnet3 veth 8021q bonding bridge vrf dummy crc32c_generic sctp
	xfrm_user esp4 esp6 authenc echainiv cbc ctr aes_generic hmac sha256_generic sha512_generic drbg ila mpls_iptunnel
	nf_tables nft_chain_nat nft_nat`

// addPrograms builds without cgo. Its flags are those of `make package`, so the two share what
// is compiled. Busybox's own ip knows neither bonds nor VRFs.
const addPrograms = `
export CGO_ENABLED=0
mkdir -p "$ROOT/bin" "$ROOT/dev"
go build -trimpath -buildvcs=false -ldflags=-s -o "$ROOT/bin" ./cmd/... ./test/vm/keeptimestamps
go test -c -trimpath -tags vm -ldflags=-s -o "$ROOT/bin" ./test/e2e ./test/hosts ./dataplane ./dataplane/internal/route
cp "$(command -v busybox)" "$ROOT"
for tool in ip ethtool nft; do
	cp "$(command -v $tool)" "$ROOT/bin"
	cp --parents $(ldd "$ROOT/bin/$tool" | grep -o '/[^ ]*') "$ROOT"
done`

// pack adds a kernel's modules, numbered in the order in which to load them, and makes the initramfs.
// The emulated processor cannot run those that need Intel's instructions.
const pack = `
rm -rf "$ROOT/modules" && mkdir "$ROOT/modules"
modprobe --dirname "$KERNEL" --set-version "$(ls "$KERNEL/lib/modules")" --config /dev/null \
	--show-depends --all $MODULES >"$IMAGE"
number=100
for module in $(awk '$1 == "insmod" && !/-intel/ && !seen[$2]++ {print $2}' "$IMAGE"); do
	number=$((number + 1))
	case $module in
	*.xz) busybox xzcat "$module" ;;
	*) cat "$module" ;;
	esac >"$ROOT/modules/$number-$(basename "$module" .xz)"
done
cd "$ROOT" && find . | busybox cpio -o -H newc >"$IMAGE"`

// boot is the start of the guest's first process. The monitor echoes what it is sent, and must be read.
const boot = `#!/busybox sh
/busybox --install -s /bin
export PATH=/bin MSF_BIN_DIR=/bin MSF_GUEST=true CI=true
mkdir /proc /sys /tmp
mount -t proc none /proc; mount -t sysfs none /sys; mount -t devtmpfs none /dev
keeptimestamps &
for module in /modules/*; do insmod $module; done
exec 3<>/dev/ttyS1; stty raw -echo <&3; cat <&3 >/dev/null &
echo "Linux $(uname -r)"
`

func shell(t *testing.T, script string, variables ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin\n"+script)
	cmd.Dir = need.Root()
	cmd.Env = append(os.Environ(), variables...)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

// newRoot returns a folder with the programs that every guest has.
func newRoot(t *testing.T) string {
	root := t.TempDir()
	shell(t, addPrograms, "ROOT="+root)
	if !testing.Short() {
		// The first release put its XDP program on the bond itself, so an upgrade from it is a case of its own.
		first := lab.Releases()[0]
		need.Met(t, "the first release in the git history", lab.HasRelease(t.Context(), need.Root(), first))
		_, err := lab.BuildRelease(t.Context(), need.Root(), first, root+guest.ReleaseDir)
		check.OK(t, err)
	}
	return root
}

// newImage returns an initramfs that runs a script, and then turns the machine off.
func newImage(t *testing.T, root, kernel, script string) string {
	image := filepath.Join(t.TempDir(), "initramfs")
	check.OK(t, os.WriteFile(filepath.Join(root, "init"), []byte(boot+script+"poweroff -f\n"), 0o700))
	shell(t, pack, "ROOT="+root, "KERNEL="+kernel, "IMAGE="+image, "MODULES="+modules)
	return image
}
