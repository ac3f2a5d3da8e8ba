def report_html(fit):
    return ""
