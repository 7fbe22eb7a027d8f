package schemas

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/stretchr/testify/require"
)

func TestCompose(t *testing.T) {
	root, err := filepath.Abs("../..")
	require.NoError(t, err)
	project, err := loader.LoadWithContext(t.Context(), types.ConfigDetails{
		WorkingDir: root, ConfigFiles: []types.ConfigFile{{Filename: filepath.Join(root, "compose.yaml")}},
	})
	require.NoError(t, err)
	require.Equal(t, []string{"example", "grafana", "init", "kafka", "postgres", "prometheus", "sink"}, project.ServiceNames())

	for name, service := range project.Services {
		require.NotNil(t, service.HealthCheck, name)
		for _, port := range service.Ports {
			require.Equal(t, "127.0.0.1", port.HostIP, name)
		}
		for _, volume := range service.Volumes {
			if volume.Type == types.VolumeTypeBind {
				_, err := os.Stat(volume.Source)
				require.NoError(t, err, name)
				require.True(t, volume.ReadOnly, name)
			}
		}
		if build := service.Build; build != nil {
			dockerfile, err := os.ReadFile(filepath.Join(build.Context, build.Dockerfile))
			require.NoError(t, err, name)
			require.Contains(t, string(dockerfile), " AS "+build.Target+"\n", name)
		}
	}
}
