package schemas

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	apps "k8s.io/api/apps/v1"
	autoscaling "k8s.io/api/autoscaling/v2"
	batch "k8s.io/api/batch/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/json"
)

// decodeManifests fails on an unknown kind, and on a field that is unknown, repeated or of the wrong type.
func decodeManifests(t *testing.T) (objects []runtime.Object) {
	t.Helper()
	scheme, groups := runtime.NewScheme(), runtime.NewSchemeBuilder(apps.AddToScheme, autoscaling.AddToScheme, batch.AddToScheme, core.AddToScheme, policy.AddToScheme)
	require.NoError(t, groups.AddToScheme(scheme))
	decoder := json.NewSerializerWithOptions(json.DefaultMetaFactory, scheme, scheme, json.SerializerOptions{Yaml: true, Strict: true})
	files, err := filepath.Glob("../kubernetes/*.yaml")
	require.NoError(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		for document := range strings.SplitSeq(string(text), "\n---\n") {
			object, _, err := decoder.Decode([]byte(document), nil, nil)
			require.NoError(t, err, file)
			objects = append(objects, object)
		}
	}
	return objects
}

func find[T runtime.Object](t *testing.T, objects []runtime.Object) T {
	t.Helper()
	at := slices.IndexFunc(objects, func(o runtime.Object) bool { _, is := o.(T); return is })
	require.NotEqual(t, -1, at, "no %T", *new(T))
	return objects[at].(T)
}

func TestKubernetes(t *testing.T) {
	objects := decodeManifests(t)
	sink, service := find[*apps.Deployment](t, objects), find[*core.Service](t, objects)

	labels := sink.Spec.Template.Labels
	require.Equal(t, labels, sink.Spec.Selector.MatchLabels)
	require.Equal(t, labels, service.Spec.Selector)
	require.Equal(t, labels, find[*policy.PodDisruptionBudget](t, objects).Spec.Selector.MatchLabels)
	require.Equal(t, sink.Name, find[*autoscaling.HorizontalPodAutoscaler](t, objects).Spec.ScaleTargetRef.Name)

	worker := sink.Spec.Template.Spec.Containers[0]
	for _, port := range []string{worker.LivenessProbe.HTTPGet.Port.StrVal, worker.ReadinessProbe.HTTPGet.Port.StrVal, service.Spec.Ports[0].TargetPort.StrVal} {
		require.Equal(t, worker.Ports[0].Name, port)
	}
	require.Equal(t, "/healthz", worker.LivenessProbe.HTTPGet.Path, "an outage must not restart the sinks")

	for _, pod := range []core.PodSpec{sink.Spec.Template.Spec, find[*batch.Job](t, objects).Spec.Template.Spec} {
		require.Equal(t, new(false), pod.EnableServiceLinks)
		require.Equal(t, new(true), pod.SecurityContext.RunAsNonRoot)
		require.Equal(t, find[*core.ConfigMap](t, objects).Name, pod.Volumes[0].ConfigMap.Name)
		require.False(t, pod.Containers[0].Resources.Limits.Memory().IsZero())
		for _, mount := range pod.Containers[0].VolumeMounts {
			require.True(t, slices.ContainsFunc(pod.Volumes, func(v core.Volume) bool { return v.Name == mount.Name }), mount.Name)
		}
	}
}
