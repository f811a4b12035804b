// Style reports statements that do more than one thing, which no linter of golangci-lint does.
// It takes folders, and reads every Go file under them that is not generated.
package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
)

func main() {
	status := 0
	for _, folder := range os.Args[1:] {
		findings, err := checkFolder(folder)
		if err != nil {
			findings = append(findings, err.Error())
		}
		for _, finding := range findings {
			fmt.Println(finding)
			status = 1
		}
	}
	os.Exit(status)
}

func checkFolder(folder string) ([]string, error) {
	var findings []string
	positions := token.NewFileSet()
	err := filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".go" {
			return err
		}
		file, err := parser.ParseFile(positions, path, nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil || ast.IsGenerated(file) {
			return err
		}
		findings = append(findings, checkFile(positions, file)...)
		return nil
	})
	return findings, err
}
