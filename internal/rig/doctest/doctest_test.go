package doctest

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	root   = "../../.."
	module = "github.com/paceline-go/paceline"
)

// pages returns the text of each page of the manual, by its path.
func pages(t *testing.T) map[string]string {
	t.Helper()
	texts := make(map[string]string)
	for _, pattern := range []string{"*.md", "docs/*.md", "examples/*.md"} {
		paths, err := filepath.Glob(filepath.Join(root, pattern))
		require.NoError(t, err)
		require.NotEmpty(t, paths, pattern)
		for _, path := range paths {
			text, err := os.ReadFile(path)
			require.NoError(t, err)
			texts[path] = string(text)
		}
	}
	return texts
}

// imports are the packages that a snippet may use without importing them.
var imports = []string{
	"context", "errors", "fmt", "net/http", "time", "github.com/redis/go-redis/v9",
	module, module + "/coordinator", module + "/coordinator/redisstore", module + "/providerlimits", module + "/resolver", module + "/retry",
}

// program makes a Go file of a snippet, which is imports or statements.
func program(snippet string) string {
	if strings.HasPrefix(snippet, "import ") {
		return "package snippet\n" + snippet
	}
	text := "package snippet\n"
	for _, path := range imports {
		if name := filepath.Base(strings.TrimSuffix(path, "/v9")); path == "context" || path == module+"/resolver" ||
			regexp.MustCompile(`\b`+strings.TrimPrefix(name, "go-")+`\.[A-Z]`).MatchString(snippet) {
			text += fmt.Sprintf("import %q\n", path)
		}
	}
	return text + "func _(ctx context.Context, r *resolver.Resolver, callModel func(context.Context) error, err error) error {\n{\n" + snippet + "}\nreturn nil\n}\n"
}

func TestSnippetsCompile(t *testing.T) {
	dir, err := filepath.Abs(root)
	require.NoError(t, err)
	scratch := t.TempDir()

	// An overlay puts each snippet in the module without writing there.
	var overlay, packages []string
	for path, text := range pages(t) {
		for i, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			name := fmt.Sprint(strings.ToLower(strings.TrimSuffix(filepath.Base(path), ".md")), i, "_", len(packages))
			file := filepath.Join(scratch, name+".go")
			require.NoError(t, os.WriteFile(file, []byte(program(match[1])), 0o600))
			overlay = append(overlay, fmt.Sprintf("%q: %q", filepath.Join(dir, "snippets", name, "snippet.go"), file))
			packages = append(packages, "./snippets/"+name)
		}
	}
	require.NotEmpty(t, packages)
	file := filepath.Join(scratch, "overlay.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"Replace": {`+strings.Join(overlay, ",")+"}}"), 0o600))

	build := exec.CommandContext(t.Context(), "go", append([]string{"build", "-gcflags=-e", "-overlay", file}, packages...)...)
	build.Dir = dir
	output, err := build.CombinedOutput()
	require.True(t, err == nil || len(output) > 0, "go build: %v", err)
	for line := range strings.Lines(string(output)) {
		// A snippet need not use what it makes.
		assert.Regexp(t, `^# |declared and not used|^go: downloading`, line)
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	all := pages(t)
	for path, text := range all {
		text = regexp.MustCompile("(?s)```.*?```").ReplaceAllString(text, "")
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(text, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			assert.NoError(t, err, "in %s", path)
			if link[2] != "" {
				assert.Regexp(t, `(?im)^#+ `+strings.ReplaceAll(link[2], "-", ",?[ -]")+`$`, all[target], "%s links to #%s", path, link[2])
			}
		}
	}
}

func TestEveryVariableIsDocumented(t *testing.T) {
	sources, err := filepath.Glob(filepath.Join(root, "internal/env/*.go"))
	require.NoError(t, err)
	page, found := pages(t)[filepath.Join(root, "docs/configuration.md")], 0
	for _, source := range sources {
		if strings.HasSuffix(source, "_test.go") {
			continue
		}
		text, err := os.ReadFile(source)
		require.NoError(t, err)
		for _, name := range regexp.MustCompile(`"(PI_[A-Z_]+)"`).FindAllStringSubmatch(string(text), -1) {
			found++
			assert.True(t, strings.Contains(page, "`"+name[1]), name[1]) //nolint:testifylint // Contains would print the page
		}
	}
	assert.Greater(t, found, 20)
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	all := pages(t)
	_, table, found := strings.Cut(all[filepath.Join(root, "README.md")], "\n## The manual\n")
	require.True(t, found)
	for path := range all {
		name, err := filepath.Rel(root, path)
		require.NoError(t, err)
		if name != "README.md" {
			assert.Contains(t, table, "]("+filepath.ToSlash(name)+")")
		}
	}
}

// The manual names the test that holds a promise, and the benchmark behind a figure.
func TestNamedTestsExist(t *testing.T) {
	const name = `((?:Test|Benchmark)[A-Z]\w*)`
	declaration, mention := regexp.MustCompile(`\nfunc `+name), regexp.MustCompile("`"+name+"`")

	declared := make(map[string]bool)
	require.NoError(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == ".git" && entry.IsDir(), entry.Name() == "node_modules" && entry.IsDir():
			return fs.SkipDir
		case !strings.HasSuffix(path, "_test.go"):
			return nil
		}
		text, err := os.ReadFile(path)
		for _, match := range declaration.FindAllStringSubmatch(string(text), -1) {
			declared[match[1]] = true
		}
		return err
	}))

	mentions := 0
	for path, text := range pages(t) {
		for _, match := range mention.FindAllStringSubmatch(text, -1) {
			mentions++
			assert.True(t, declared[match[1]], "%s names %s", path, match[1])
		}
	}
	assert.Positive(t, mentions)
}
