# Teaches Argo CD the health of Perdure's resources:
#   kubectl -n argocd patch configmap argocd-cm --patch-file argocd-health.yaml
data:
  resource.customizations.health.perdure.dev_PersistentCache: |
    if obj.spec and obj.spec.paused then
      return {status = "Suspended", message = "spec.paused is set"}
    end
    local status = obj.status or {}
    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local function holds(kind)
      return conditions[kind] ~= nil and conditions[kind].status == "True"
    end
    if status.observedGeneration ~= obj.metadata.generation or conditions.Ready == nil then
      return {status = "Progressing", message = "Waiting for the operator to see this spec"}
    elseif holds("Stalled") then
      return {status = "Degraded", message = conditions.Stalled.message}
    elseif holds("Reconciling") then
      return {status = "Progressing", message = conditions.Reconciling.message}
    end
    return {status = holds("Ready") and "Healthy" or "Progressing", message = conditions.Ready.message}
  resource.customizations.health.perdure.dev_CacheBackup: |
    local outcomes = {Complete = "Healthy", Failed = "Degraded"}
    for _, condition in ipairs((obj.status or {}).conditions or {}) do
      if outcomes[condition.type] and condition.status == "True" then
        return {status = outcomes[condition.type], message = condition.message}
      end
      -- A backup that was taken, and has since expired or been deleted, must not hold up later syncs.
      if condition.reason == "Gone" or condition.reason == "Unverified" then
        return {status = "Healthy", message = condition.message}
      end
    end
    return {status = "Progressing", message = "Waiting for the backup"}
