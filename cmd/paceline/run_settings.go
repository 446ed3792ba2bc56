package main

// This file looks at the settings that programs keep outside their environment, so that a
// run's variables change nothing but the way that calls take. No value from them is passed on.

import (
	"cmp"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/internal/env"
)

// overruledSetting names a setting of the user's that would lose its effect if the variable were
// given its default, or returns "". The key of that setting's host would then go to the provider.
func (sdk sdkVariable) overruledSetting(command []string) string {
	for _, variable := range sdk.overrules {
		if sdk.leadsElsewhere(os.Getenv(variable)) {
			return variable
		}
	}
	if slices.Contains(sdk.overrules, "AIDER_OPENAI_API_BASE") {
		const flag = "--openai-api-base"
		if slices.ContainsFunc(command, func(word string) bool { return strings.Contains(word, flag) }) {
			return flag
		}
	}
	// Loaders of .env files leave a variable alone once it is set.
	for _, path := range dotenvFiles() {
		values := readDotenv(path)
		for _, variable := range append([]string{sdk.variable}, sdk.overrules...) {
			if sdk.leadsElsewhere(values[variable]) {
				return variable + " in " + path
			}
		}
	}
	if sdk.variable == anthropicBaseURL {
		path := anthropicProfile()
		if sdk.leadsElsewhere(gjson.Get(readSettings(path), "base_url").Str) {
			return "base_url in " + path
		}
	}
	return ""
}

// leadsElsewhere reports whether a setting is in use, and is not just the provider's own URL.
func (sdk sdkVariable) leadsElsewhere(value string) bool {
	value = strings.ToLower(env.Clean(value))
	if slices.Contains([]string{"", "false", "0", "no"}, value) {
		return false
	}
	u, err := url.Parse(value)
	return err != nil || strings.TrimSuffix(sdk.byDefault, "/v1") != u.Scheme+"://"+u.Host
}

// dotenvFiles returns those of the nearest directory that has any, from the working one upward.
func dotenvFiles() (paths []string) {
	dir, err := os.Getwd()
	if err != nil {
		return nil
	}
	for {
		for _, name := range []string{".env", ".env.local"} {
			if path := filepath.Join(dir, name); isFile(path) {
				paths = append(paths, path)
			}
		}
		parent := filepath.Dir(dir)
		if len(paths) > 0 || parent == dir {
			return paths
		}
		dir = parent
	}
}

// readDotenv reads lines such as "export NAME=value # comment". A comment's name matches no variable.
func readDotenv(path string) map[string]string {
	values := make(map[string]string)
	for line := range strings.Lines(readSettings(path)) {
		if i := strings.IndexAny(line, "=:"); i >= 0 {
			variable := env.Clean(strings.TrimPrefix(env.Clean(line[:i]), "export "))
			value, _, _ := strings.Cut(line[i+1:], " #")
			values[variable] = cmp.Or(env.Clean(value), values[variable])
		}
	}
	return values
}

// anthropicProfile returns the file of the profile that Anthropic's SDKs would use.
func anthropicProfile() string {
	dir := os.Getenv("ANTHROPIC_CONFIG_DIR")
	switch {
	case dir != "":
	case runtime.GOOS == "windows":
		dir = filepath.Join(os.Getenv("APPDATA"), "Anthropic")
	default:
		dir = filepath.Join(cmp.Or(os.Getenv("XDG_CONFIG_HOME"), filepath.Join(os.Getenv("HOME"), ".config")), "anthropic")
	}
	active := strings.TrimSpace(readSettings(filepath.Join(dir, "active_config")))
	return filepath.Join(dir, "configs", cmp.Or(os.Getenv("ANTHROPIC_PROFILE"), active, "default")+".json")
}

// keepGeminiCLIOnItsKey returns the variable that makes Gemini CLI sign in as it would without
// a run. Unless its settings choose a way, it takes a base URL to mean a gateway, and exits.
func keepGeminiCLIOnItsKey() []string {
	const override = "GEMINI_CLI_AUTH_OVERRIDE"
	home, _ := os.UserHomeDir() // with none, Gemini CLI has no settings either
	dir := filepath.Join(cmp.Or(os.Getenv("GEMINI_CLI_HOME"), home), ".gemini")
	files := append(dotenvFiles(), filepath.Join(".gemini", ".env"), filepath.Join(dir, ".env"))
	get := func(variable string) string {
		value := os.Getenv(variable)
		for _, path := range files {
			value = cmp.Or(value, readDotenv(path)[variable])
		}
		return value
	}
	switch {
	case get("GEMINI_API_KEY") == "", os.Getenv(override) != "":
		return nil
	case get("GOOGLE_GENAI_USE_GCA") == "true", get("GOOGLE_GENAI_USE_VERTEXAI") == "true":
		return nil
	case strings.Contains(readSettings(filepath.Join(dir, "settings.json")), `"selectedType"`):
		return nil
	}
	return []string{override + "=gemini-api-key"}
}

// isFile is false for a named pipe, which a password manager may offer as a .env file.
func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// readSettings returns the text of a file, or "" if it cannot be read.
func readSettings(path string) string {
	const longest = 1 << 20
	if !isFile(path) {
		return ""
	}
	f, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer f.Close()
	text, _ := io.ReadAll(io.LimitReader(f, longest)) // a part is better than nothing
	return string(text)
}
