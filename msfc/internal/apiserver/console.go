package apiserver

import (
	"embed"
	"io/fs"
	"net/http"
	"path/filepath"

	"github.com/msf-gateway/msf/internal/daemon"
)

//go:embed console openapi.yaml
var files embed.FS

// registerConsole serves the console's files without authentication, because a browser can send a token
// only from a page that it has already loaded. The files hold no data.
func registerConsole(admin *daemon.Admin) {
	admin.Handle("GET /{$}", daemon.Anyone, serveFile("console/index.html"))
	names, _ := fs.Glob(files, "console/*") // Glob fails only for a malformed pattern.
	for _, name := range names {
		admin.Handle("GET /"+name, daemon.Anyone, serveFile(name))
	}
}

// serveFile serves one embedded file.
func serveFile(name string) http.HandlerFunc {
	contentType := contentTypes[filepath.Ext(name)]
	content, err := files.ReadFile(name)
	if err != nil {
		panic(err)
	}
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		_, _ = w.Write(content) // The client may have gone.
	}
}

// contentTypes is used instead of the host's MIME tables, where a wrong type would stop the console.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
	".yaml": "application/yaml",
}
